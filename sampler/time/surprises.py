"""Warnings that readings may count in other ticks than their user expects. A flag that is given silences its own."""

import re
from collections.abc import Iterable
from datetime import UTC, datetime, timedelta, tzinfo

from ...schemas.conventions import quoted
from ...schemas.inputs import InputSettings
from ...schemas.sampling import TickSettings, zone_name
from ...schemas.spelled_times import zone_named
from ...schemas.times import format_duration
from ..readings.notes import stated_zones, was_said

# What a warning is about. Only the first of each is given.
DAY_ZONE, TIME_MARKS = "--day-zone", "--time-marks"

_SEASONS = datetime(2025, 1, 15, tzinfo=UTC), datetime(2025, 7, 15, tzinfo=UTC)
_PERIOD = r"(?:hour|period|interval|minute)s?"
# A date after it would tell where the whole file ends.
_NOTE_OF_ENDS = re.compile(
    rf"(?:{_PERIOD}[ -]end(?:ing|ed)|(?:end|ending) (?:time )?of (?:the |each |an? )?(?:[\w-]+ ){{0,2}}{_PERIOD}"
    r"|(?:stunden|intervall|perioden)ende|ende de[rs] (?:mess|mittelungs)?(?:stunde|intervalls|zeitraums)"
    r"|fin de (?:la |l')?(?:période|heure))\b(?![\s:=,]*(?:on )?(?:\w+ )?\d[\d\s,./a-z-]*\d\d)",
    re.IGNORECASE,
)
_NAME_OF_ENDS = re.compile(
    r"\b(?:(?:hour|period|interval|time|date)?end(?:ing|time|date)?|\w*ende|endzeit|bis|fin|he|until)\b|\bto$"
)


def flags_to_suggest(settings: InputSettings) -> list[str]:
    """From what the input has shown so far. Days are local also where ticks need no zone."""
    zones = {zone_name(str(zone)) for zone in ([settings.timezone] if settings.timezone else stated_zones)}
    flags = [DAY_ZONE, *zones] if len(zones) == 1 and zones != {"UTC"} else []
    return flags + [TIME_MARKS, "end"] * was_said(TIME_MARKS)


def _is_out_of_step(zone: tzinfo, tick: timedelta) -> bool:
    """Whether ticks by the zone's clocks are other ones than by those of UTC."""
    return any(offset % tick for day in _SEASONS if (offset := day.astimezone(zone).utcoffset()))


def other_ticks_in(zone: tzinfo, settings: InputSettings) -> str | None:
    """Words for it if times are read in a zone whose ticks are not those of UTC."""
    if not isinstance(settings, TickSettings) or "day_zone" in settings.model_fields_set:
        return None
    if not _is_out_of_step(zone, settings.tick):
        return None
    name = zone_name(str(zone))
    problem = f"Times are read in {name}, but ticks of {format_duration(settings.tick)} go by the clocks of UTC."
    return f"{problem} Give --day-zone {name} for local ones, or --day-zone UTC to keep them."


def of_settings(settings: InputSettings) -> dict[str, str]:
    """Each warning, by what it is about."""
    found = {
        DAY_ZONE: settings.timezone and other_ticks_in(zone_named(settings.timezone), settings),
        TIME_MARKS: may_end_periods("--time-field", sign_of_ends([settings.time_field or ""]), settings),
    }
    return {about: text for about, text in found.items() if text}


def sign_of_ends(names: Iterable[str], notes: Iterable[str] = ()) -> str | None:
    """What says that times end their periods: a name of their columns, or words of a note above the header."""
    for note in notes:
        if found := _NOTE_OF_ENDS.search(note[:300]):
            return found[0]
    for name in names:
        words = re.sub(r"(?<=[a-z])(?=[A-Z])|[\W_]+", " ", name[:100]).lower().strip()
        if _NAME_OF_ENDS.search(words.removesuffix(" utc").removesuffix(" local")):
            return name
    return None


def may_end_periods(source: str, sign: str | None, settings: InputSettings) -> str | None:
    if sign is None or "time_marks" in settings.model_fields_set:
        return None
    return (
        f"{source} has {quoted(sign)}, so its times may end their periods, as with hour ending. Each counts in the "
        "tick that it falls in or begins; give --time-marks end for the tick that it ends, or --time-marks start."
    )
