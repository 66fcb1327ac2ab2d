"""Makes one id, time or coordinate of several columns, as A+B+C asks."""

import re
from collections.abc import Sequence

import pyarrow as pa

from ...sampler.readings.buffers import as_strings, pc, trim

_UNITS = {
    "year": "year yr yy yyyy jahr annee année ano año anno",
    "month": "month mo mon mm monat mois mes mese",
    "day": "day dy dd da tag jour dia día giorno",
    "ordinal": "doy dayofyear jday julianday yday",
    "hour": "hour hr hh hourofday hourending stunde heure hora ora",
    "clock": "hhmm hrmn hourminute",
    "minute": "minute min mn mi mm minuto",
    "second": "second sec ss",
}
# What comes before each unit in ISO 8601, and its digits.
_SPELLING = {
    "year": ("", 1), "month": ("-", 2), "day": ("-", 2), "ordinal": ("-", 3),
    "hour": (" ", 2), "clock": (" ", 4), "minute": (":", 2), "second": (":", 2),
}  # fmt: skip


def joined(role: str, names: Sequence[str], columns: Sequence[pa.Array], time_format: str | None = None) -> pa.Array:
    """An id's parts get hyphens between them, and others blanks. A time's parts go by their names if they can."""
    if len(columns) == 1:
        return columns[0]
    parts = [trim(as_strings(column), b" \t") for column in columns]
    if role == "device_id":
        nothing = pa.scalar(None, pa.string())
        return pc.binary_join_element_wise(*(pc.if_else(pc.equal(part, ""), nothing, part) for part in parts), "-")
    if role == "time":
        # A workbook's date is a time at midnight.
        parts[0] = pc.replace_substring(parts[0], "T00:00:00.000", "")
        if not time_format and (spelled := _in_iso_order(_units(names), parts)):
            return pc.binary_join_element_wise(*spelled, "")
    return pc.binary_join_element_wise(*parts, " ")


def calendar_columns(names: Sequence[str]) -> list[str]:
    """The columns of a time that is spread over a year, a month, a day and so on, or none."""
    found = {unit: name for unit, name in zip(_units(names), names, strict=True) if unit}
    if not _give_a_day(set(found)):
        return []
    if "day" in found:
        found.pop("ordinal", None)
    # `min` with no hour is more likely a minimum.
    clock = [unit for unit in ("hour", "minute", "second") if unit in found and "hour" in found]
    clock = clock or ["clock"] * ("clock" in found)
    return [found[unit] for unit in ("year", "month", "day", "ordinal", *clock) if unit in found]


def hour_column(names: Sequence[str]) -> str | None:
    return next((name for unit, name in zip(_units(names), names, strict=True) if unit in ("hour", "clock")), None)


def _give_a_day(units: set[str | None]) -> bool:
    return {"year", "month", "day"} <= units or {"year", "ordinal"} <= units


def _units(names: Sequence[str]) -> list[str | None]:
    """Each unit goes to the first name that has it, so a first `MM` is the month and a second the minute."""
    units: list[str | None] = []
    for name in names:
        word = re.sub(r"[(\[].*|\W|_|utc|gmt|local", "", name[:100].rpartition(".")[2].lower())
        units.append(
            next((unit for unit, words in _UNITS.items() if word in words.split() and unit not in units), None)
        )
    return units


def _in_iso_order(units: list[str | None], parts: list[pa.Array]) -> list[pa.Array | str]:
    """Either a year and a day with any clock, or a whole date with an hour. Empty for other parts."""
    named = {unit: part for unit, part in zip(units, parts, strict=True) if unit}
    unnamed = [part for unit, part in zip(units, parts, strict=True) if not unit]
    if _give_a_day(set(units)) and len(unnamed) <= 1:
        pieces, last = [], [piece for part in unnamed for piece in (" ", part)]
    elif units[0] in (None, "day") and None not in units[1:] and units[1] in ("hour", "clock"):
        pieces, last = [parts[0]], []
        named.pop("day", None)
    else:
        return []
    for unit, (before, digits) in _SPELLING.items():
        if unit in named:
            whole = pc.replace_substring_regex(named[unit], r"^(\d+)[.,]0+$", r"\1")
            if unit == "hour":
                whole = pc.replace_substring_regex(whole, r"^(\d00)$", r"0\1")
            pieces += [before, pc.if_else(pc.equal(whole, ""), "?", pc.utf8_lpad(whole, digits, "0"))]
    return pieces + last
