"""Guesses which columns say when a reading was taken, as against when it was delivered or its station was built."""

import re
from collections import Counter
from collections.abc import Callable, Sequence
from contextlib import suppress

from ...sampler.readings.hours import hour_columns
from ...schemas.conventions import Conventions, Refusal
from ...schemas.spelled_times import parse_time
from ..formats.joining import calendar_columns, hour_column

# Each column or JSON path, with its cells in the first rows.
Glimpse = dict[str, list[str]]

CLOCK = re.compile(r"\d\d?:\d\d(?::[\d.]+)?(?: ?[ap]m)?", re.IGNORECASE)

_YEAR_1990, _YEAR_2100 = 631_152_000_000_000, 4_102_444_800_000_000
_OBSERVED = r"reported|measur|observ|phenomenon|sampl|seen|(?:data|device|sensor|reading|event|obs|valid)_?(?:time|ts)"
_HINTS = (r"utc|gmt", _OBSERVED, r"time", r"date|datum|_at$")
_DELIVERED = re.compile(
    r"receiv|recv|ingest|insert|deliver|arriv|creat|updat|modif|publi|fetch|retriev|load|export|process|enqueu|stored"
    r"|server|gateway|result_?time|sent|generat|import|sync|install|calibrat|commission|expir|next",
    re.IGNORECASE,
)
_HOURS_PREFIX = re.compile(r"(?:h|hr|he|hh|hour|hour.?ending|hora|heure|ora|stunde|uur)[ _-]?|", re.IGNORECASE)
_MOST_CANDIDATES = 4


def are_times(cells: list[str], conventions: Conventions) -> bool:
    return sum(_instant(cell, conventions) is not None for cell in cells) > len(cells) / 2


def time_candidates(columns: Glimpse, usual: list[str], conventions: Conventions) -> list[str]:
    """Values for --time-field, the likeliest first by their names and first cells. None if the usual name must do."""
    names = list(columns)
    wholes = [name for name in names if "[0]" not in name and are_times(columns[name], conventions)]
    parts = calendar_columns(names)
    if len(usual) == 1 and usual[0] not in wholes and not parts:
        # A time that needs a --time-format is still the time, unlike a temperature that is called T.
        is_spelled = any(re.search(r"\d[^\d.,]+\d", cell) for cell in columns[usual[0]])
        has_its_day = any(name.lower() in ("date", "day", "datum") for name in wholes)
        if is_spelled and (has_its_day or not CLOCK.fullmatch(columns[usual[0]][0])):
            return []
    # A large number under a name that says nothing is more likely a serial number or a counter.
    told = [name for name in wholes if name in usual or _hint(name) < len(_HINTS) or not _is_long(name, columns)]
    wholes = told or wholes

    def precedes(name: str, others: Sequence[str]) -> bool:
        """Whether it is never later than any of the others, and sometimes earlier."""
        pairs = (pair for other in others for pair in zip(columns[name], columns[other], strict=False))
        gaps = [(_instant(two, conventions) or 0) - (_instant(one, conventions) or 0) for one, two in pairs]
        return min(gaps, default=0) >= 0 < max(gaps, default=0)

    def rank(name: str) -> tuple[int, ...]:
        is_observed = re.search(_OBSERVED, name, re.IGNORECASE) and precedes(name, [n for n in usual if n in wholes])
        first = 0 if is_observed else 1 if name in usual else 3
        return is_a_delivery(name), first, _hint(name), -len(columns[name]), name.count("."), not precedes(name, wholes)

    ranks = {_with_its_clock(name, columns): rank(name) for name in wholes[:20]}
    ranks |= {"+".join(parts): (0, 2)} if parts else {}
    return sorted(ranks, key=ranks.__getitem__)[:_MOST_CANDIDATES]


def choose_time(candidates: list[str], moments: Callable[[str], int], devices: int) -> str:
    """The first that spreads about as well as any. `moments` counts the different pairs of a device and its time."""
    counts = {name: moments(name) for name in candidates}
    own = [name for name in candidates if not is_a_delivery(name)]
    if max((counts[name] for name in own), default=0) <= devices:
        own = candidates
    return next(name for name in own if 1.5 * counts[name] > max(counts[other] for other in own) or not counts[name])


def is_a_delivery(name: str) -> bool:
    return bool(_DELIVERED.search(name.rpartition(".")[2]))


def guess_hours(columns: Glimpse, time: str) -> str | None:
    """A value for --hour-columns, where a row is a day and about 24 names count its hours."""
    if hour_column(time.split("+")) or any(":" in columns[name][0] for name in time.split("+") if name in columns):
        return None
    prefixes = Counter(found[1] for name in columns if (found := re.match(r"(\D*)\d", name)))
    for prefix in (prefix for prefix, count in prefixes.items() if count >= 23 and _HOURS_PREFIX.fullmatch(prefix)):
        with suppress(Refusal):
            if len(hour_columns(pattern := f"{prefix or '[0-9]'}*", tuple(columns))) >= 23:
                return pattern
    return None


def _with_its_clock(name: str, columns: Glimpse) -> str:
    if not all(len(cell) <= 10 and not (cell.isdecimal() and len(cell) > 8) for cell in columns[name]):
        return name
    # Of `Time Local` and `Time GMT`, the one that follows `Date GMT`.
    names = list(columns)
    clocks = [other for other in names if all(map(CLOCK.fullmatch, columns[other][:9]))]
    clocks.sort(key=lambda other: (names.index(other) - names.index(name)) % len(names))
    clock = next(iter(clocks), None) or hour_column([other for other in names if other != name])
    return f"{name}+{clock}" if clock else name


def _is_long(name: str, columns: Glimpse) -> bool:
    return columns[name][0].isdecimal() and len(columns[name][0]) > 8


def _hint(name: str) -> int:
    found = (n for n, hint in enumerate(_HINTS) if re.search(hint, name.partition(" | ")[0], re.IGNORECASE))
    return next(found, len(_HINTS))


def _instant(cell: str, conventions: Conventions) -> int | None:
    """0 for a time of two meanings."""
    try:
        return time if _YEAR_1990 < (time := parse_time(cell, conventions)) < _YEAR_2100 else None
    except Refusal as refusal:
        return 0 if refusal.ambiguous else None
