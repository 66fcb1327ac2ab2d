"""Finds the zone that a file states for its times: in a column, in the time's own name, or in a note above."""

import logging
import re
from collections.abc import Iterable, Sequence

from ...sampler.readings.notes import say_once
from ...sampler.readings.zones import has_american_zones
from ...schemas.conventions import quoted
from ...schemas.inputs import InputSettings
from ...schemas.spelled_times import ZONE_ABBREVIATIONS
from .roles import ZONE

_OFFSET = r"(?i:utc|gmt) ?[+\u2212-] ?\d\d?(?::?\d\d|\.\d\d?)?|(?<![\w:])[+-]\d\d:?\d\d"
_REGION = r"(?:Africa|America|Antarctica|Asia|Atlantic|Australia|Canada|Etc|Europe|Indian|Pacific|US)/[\w/+-]+"
_ABBREVIATION = "|".join(name for name in ZONE_ABBREVIATIONS if len(name) > 2)
_IN_A_NOTE = re.compile(rf"({_OFFSET})|({_REGION})|(?<![A-Za-z])({_ABBREVIATION}|(?i:utc|gmt))(?![A-Za-z])")
_IN_A_NAME = re.compile(rf"({_OFFSET})|({_REGION})|(?<![a-z])({_ABBREVIATION})(?![a-z])|(utc|gmt)", re.IGNORECASE)
# A sentence about all the times, unlike "Exported at 10:00 CET".
_ABOUT_TIMES = re.compile(
    r"\b(?:times|timestamps?|dates|all data|time ?zone|time (?:is|in)|zeitzone|zeiten|zeitangaben)\b(?!.*\d{4})(.*)",
    re.IGNORECASE,
)
# Cells that can hardly be anything but a zone. An abbreviation can: WEST may be a part of town.
_PLAIN_ZONE = re.compile(rf"{_REGION}|(?i:utc|gmt)(?: ?[+\u2212-] ?[\d:.]+)?|[+\u2212-][01]?\d:[0-5]\d|[+-][01]\d[03]0")
_NAMED_AS_ZONE = re.compile(r"time.?zone|(?<![a-z])tz|tz$|fuseau|fuso", re.IGNORECASE)
_MAY_BE_NAMED_AS_ZONE = re.compile(r"zon[ae]|offset|utc|gmt", re.IGNORECASE)
_LOCAL = re.compile(r"local|(?<![a-z])(?:lst|ldt|lt)(?![a-z])", re.IGNORECASE)
_NEEDS_NO_ZONE = re.compile(r".*\d:?\d\d(?:[.,]\d+)? ?(?:Z|UTC|GMT|[+-]\d\d(?::?\d\d)?)|1\d{9}(?:\d{3})*(?:\.\d*)?")


def need_a_zone(times: Iterable[str]) -> bool:
    return any(not (_NEEDS_NO_ZONE.fullmatch(time.strip()) and "/" not in time) for time in times if time.strip())


def zone_in_names(names: Sequence[str]) -> str | None:
    """As in `Date Time, GMT-05:00`, `time_utc` or `Zeit (MEZ)`."""
    return next(filter(None, (_zone_in(name, _IN_A_NAME) for name in names)), None)


def zone_column(file: str, names: Sequence[str], rows: Sequence[Sequence[str]], settings: InputSettings) -> int | None:
    """One of a usual name, or one whose name and first cells both say so. A doubtful one is named in a warning."""
    for number in ZONE.candidates(names)[:1]:
        return number
    for number, name in enumerate(names):
        if not (cells := {row[number].strip() for row in rows} - {"", "null"}):
            continue
        are_plain = all(map(_PLAIN_ZONE.fullmatch, cells))
        may_be = all(_PLAIN_ZONE.fullmatch(cell) or cell in ZONE_ABBREVIATIONS for cell in cells)
        is_hinted = bool(_MAY_BE_NAMED_AS_ZONE.search(name))
        if (may_be and _NAMED_AS_ZONE.search(name)) or (are_plain and is_hinted):
            return number
        if (are_plain or (may_be and is_hinted)) and not settings.timezone:
            doubt = f"In {file}, {quoted(name)} holds {quoted(min(cells))}, which may be the zone of its times"
            advice = f"It is not used; give --zone-field {quoted(name)} or --timezone"
            say_once(f"{doubt}. {advice}.", about=advice, level=logging.WARNING)
    return None


def zone_in_notes(facts: dict[str, str], lines: Sequence[str]) -> str | None:
    """Notes that disagree are returned together, which is no zone and so becomes a question."""
    keys = list(facts)
    for number in ZONE.candidates(keys)[:1]:
        return _zone_in(facts[keys[number]], _IN_A_NOTE) or facts[keys[number]]
    sentences = (found[1] for line in lines if (found := _ABOUT_TIMES.search(line[:300])))
    return " and ".join(dict.fromkeys(filter(None, (_zone_in(text, _IN_A_NOTE) for text in sentences)))) or None


def is_obeyed(file: str, column: str | None, zone: str, settings: InputSettings) -> bool:
    """Says what becomes of a stated zone. --timezone outranks it, but for a column whose meaning is certain."""
    place = f"its column {quoted(column)}" if column else f"its header ({zone})"
    if settings.timezone and not has_american_zones(column or ""):
        if zone.upper() != settings.timezone.upper():
            other = f"; --zone-field {quoted(column)} would use the column" if column else ""
            message = f"{file} states a zone in {place}, but --timezone {settings.timezone} is used{other}."
            say_once(message, about=f"{place} overruled", level=logging.WARNING)
        return False
    say_once(f"Times in {file} are read in the zone of {place}.", about=place)
    return True


def warn_of_local_times(file: str, texts: Sequence[str], settings: InputSettings) -> None:
    for text in [text for text in texts if _LOCAL.search(text)][: not settings.timezone]:
        message = (
            f"{file} has local times ({quoted(text)}) and names no zone, so they are read as UTC; give --timezone."
        )
        say_once(message, about=f"local {text}", level=logging.WARNING)


def notes_on_times(lines: Sequence[str]) -> list[str]:
    return [line for line in lines if _ABOUT_TIMES.search(line[:300])]


def _zone_in(text: str, pattern: re.Pattern[str]) -> str | None:
    """An offset says more than a region, and a region more than an abbreviation."""
    for kind in zip(*pattern.findall(text[:300]), strict=True):
        if found := list(dict.fromkeys(filter(None, kind))):
            return " and ".join(zone.replace(" ", "") for zone in found)
    return None
