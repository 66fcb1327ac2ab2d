"""Latitudes and longitudes in degrees, minutes and seconds."""

import re

from ...schemas.conventions import Refusal, quoted

_HEMISPHERES = {"lat": "NS", "lon": "EW"}
_NUMBER = r"(\d{1,3}(?:[.,]\d+)?)"
_UNIT = r"""(?:[°º˚'′’‘´"″”“]+|deg|d|m)"""
_NEXT = rf"(?:\s*(?:{_UNIT}|[:-])\s*|\s+){_NUMBER}"
_SPELLED = re.compile(rf"{_NUMBER}(?:{_NEXT}(?:{_NEXT})?)?\s*{_UNIT}?")
# 4506.5 or 450630, with three digits of degrees for a longitude. Only a hemisphere shows that these are no decimals.
_PACKED = {
    "lat": re.compile(r"(\d\d)(\d\d(?:\.\d+)?)(\d\d(?:\.\d+)?)?"),
    "lon": re.compile(r"(\d\d\d)(\d\d(?:\.\d+)?)(\d\d(?:\.\d+)?)?"),
}
_ENDS = re.compile(r"([NSEWO]?)\s*([-+\u2212]?)\s*(\d.*?)\s*([NSEWO]?)\.?", re.IGNORECASE)


def parse_angle(written: str, name: str) -> float | Refusal | None:
    """Degrees, for the coordinate `lat` or `lon`. None for text that is no angle at all."""
    # In 45d06m30s, the last letter is a unit.
    if not (ends := _ENDS.fullmatch(re.sub(r"(?<=\d)(m\s*[\d.,]+)s", r"\1", written.strip()[:100]))):
        return None
    before, sign, body, after = ends.groups()
    side, is_negative = (before + after).upper(), sign not in ("", "+")
    if not (found := _SPELLED.fullmatch(body) or (side and _PACKED[name].fullmatch(body))):
        return None
    parts = [float(part.replace(",", ".")) for part in found.groups() if part]
    if side == "O":
        problem = "may be east (Ost) or west (Ouest); write E or W"
    elif side and (len(side) > 1 or side not in _HEMISPHERES[name]):
        problem = f"must end in {' or '.join(_HEMISPHERES[name])}; are the two columns swapped?"
    elif side and is_negative:
        problem = "has both a minus and a hemisphere; write one"
    elif any(part > 60 for part in parts[1:]) or any(part % 1 for part in parts[:-1]):
        problem = "is not in whole degrees, with minutes and seconds up to 60"
    else:
        degrees = round(sum(part / 60**place for place, part in enumerate(parts)), 10)
        return -degrees + 0.0 if is_negative or side in ("S", "W") else degrees
    return Refusal("bad_value", f"the coordinate {quoted(written.strip())} {problem}", True)
