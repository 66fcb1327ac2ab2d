"""Rows that hold a day, with a column for each hour."""

import re
from collections import Counter
from fnmatch import fnmatchcase
from functools import lru_cache

import pyarrow as pa

from ...schemas.conventions import Refusal, quoted
from .buffers import as_strings, pc

# The role of each reading's time of day, until `at_hours` has joined it to the day.
HOUR = "hour of the day"

_CLOCK = re.compile(r"\D*(\d\d?)(?:[:.h]?([0-5]\d)(?::00)?)?(?!\d)\s*([ap]m\b)?")
# A day on which clocks go back has a 25th.
_LAST_HOUR = 25


@lru_cache(maxsize=64)
def hour_columns(pattern: str, names: tuple[str, ...]) -> dict[int, str]:
    """The time of day, as HH:MM, of each name that fits the pattern and states one."""
    # The 25 of PM25_H* is no hour.
    start = len(re.split(r"[*?\[]", pattern)[0].rstrip("0123456789:"))
    clocks = {}
    for number, name in enumerate(names):
        if fnmatchcase(name.lower(), pattern.lower()) and (found := _CLOCK.match(name.lower(), start)):
            hour = int(found[1]) % 12 + 12 * (found[3] == "pm") if found[3] else int(found[1])
            if hour > _LAST_HOUR:
                raise Refusal("malformed", f"--hour-columns fits {quoted(name)}, which names no hour of a day", True)
            clocks[number] = f"{hour:02}:{found[2] or '00'}"
    if not clocks:
        raise Refusal("malformed", f"--hour-columns {quoted(pattern)} fits no name that has an hour in it")
    clock, count = Counter(clocks.values()).most_common(1)[0]
    if count > 1:
        both = " and ".join([quoted(names[number]) for number in clocks if clocks[number] == clock][:2])
        raise Refusal("malformed", f"--hour-columns fits {both}, which both stand for {clock}", True)
    return clocks


def at_hours(columns: dict[str, pa.Array]) -> dict[str, pa.Array]:
    """With the role HOUR joined to the time. A typed day comes as its midnight, whose offset is kept."""
    columns, days = dict(columns), pc.utf8_trim_whitespace(as_strings(columns["time"]))
    midnight = r"[T ]0?0:00(?::00(?:\.0+)?)?"
    offsets = pc.struct_field(pc.extract_regex(days, rf"{midnight}(?P<offset>Z|[-+][\d:]+)$"), 0).fill_null("")
    days = pc.replace_substring_regex(days, rf"{midnight}(?:Z|[-+][\d:]+)?$", "")
    columns["time"] = pc.binary_join_element_wise(days, " ", columns.pop(HOUR), offsets, "")
    return columns
