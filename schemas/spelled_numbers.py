"""Numbers as people and spreadsheets write them.

One to three digits, one mark and three digits have two meanings. So have brackets, and one digit after a
padded number and a comma. None is ever guessed.
"""

import re
from collections.abc import Iterable

from .conventions import Conventions, Refusal, quoted

TWO_MEANINGS = r"[+-]?[1-9]\d{0,2}([.,])\d{3}"
# Weather archives put a quality flag where a decimal comma would have its tenths.
MAY_BE_FLAGGED = r"(?:[+-]?0\d{2,}|\+\d{4,}),\d"

_LOOKALIKES = str.maketrans("０１２３４５６７８９．，＋－−–\u00a0\u202f\u2009’", "0123456789.,+---   '")
_TWO_MEANINGS = re.compile(TWO_MEANINGS, re.ASCII)
_MAY_BE_FLAGGED = re.compile(MAY_BE_FLAGGED, re.ASCII)
_PLAIN = re.compile(r"[+-]?(?:\d+(?:([.,])\d*)?|([.,])\d+)(?:[eE][+-]?\d+)?", re.ASCII)
_GROUPED = re.compile(r"([+-]?[1-9]\d{0,2}([.,' ])\d{3}(?:\2\d{3})*)(?:(?!\2)([.,])(\d+))?", re.ASCII)
_COMPASS = ("N", "NNE", "NE", "ENE", "E", "ESE", "SE", "SSE", "S", "SSW", "SW", "WSW", "W", "WNW", "NW", "NNW")
_BELOW = re.compile(r"(?:<=?|[≤＜]|&lt;)\s*(.+)", re.DOTALL)
# What laboratories write where they detected nothing, and state no limit.
_UNDETECTED = re.compile(
    r"<\s*(?:lo[dqr]|l[dq]|[mr]?dl|m?rl|[bn]g)|n\.d\.|nd|bdl|blo[dq]|no[nt][ -]?detect(?:ed)?", re.IGNORECASE
)
# The sign of a limit, and a unit.
_AROUND = re.compile(r"\A[<≤]=?\s*|(?<=\d)\s*(?![eE][-+]?\d)[^\d\s.,'].*", re.DOTALL)
_WORDS = re.compile(r"[+-]?(?:nan|inf|infinity)", re.ASCII | re.IGNORECASE)


def parse_number(written: str, conventions: Conventions) -> float | None:
    """None for text that is no number. NaN and the infinities are numbers here."""
    text = written.strip()
    if not text.isascii():
        text = text.translate(_LOOKALIKES)
    if text.endswith("-") and text[0].isdigit():
        text = "-" + text[:-1]
    if doubtful := _TWO_MEANINGS.fullmatch(text):
        mark = doubtful[1]
        if is_decimal_mark(mark, conventions):
            return float(text.replace(mark, "."))
        if conventions.decimal:
            return float(text.replace(mark, ""))
        meanings = f"{text.replace(mark, '')} or {text.replace(mark, '.')}"
        raise Refusal("bad_value", f"{quoted(written)} may mean {meanings}; give --decimal point or comma", True)
    if not conventions.decimal and _MAY_BE_FLAGGED.fullmatch(text):
        raise flagged(written)
    if _PLAIN.fullmatch(text):
        return None if "," in text and conventions.decimal == "." else float(text.replace(",", "."))
    if grouped := _GROUPED.fullmatch(text):
        return float(f"{grouped[1].replace(grouped[2], '')}.{grouped[4] or 0}")
    if text[:1] + text[-1:] == "()" and _PLAIN.fullmatch(text[1:-1]):
        raise Refusal("bad_value", f"{quoted(written)} may be negative or flagged; write it with no brackets", True)
    return float(text) if _WORDS.fullmatch(text) else None


def below_limit(text: str, conventions: Conventions) -> float | None:
    """What a cell such as <0.5 counts as. None for other text."""
    found, choice = _BELOW.fullmatch(text), conventions.below_limit
    limit = parse_number(found[1], conventions) if found else None
    if limit is None and not _UNDETECTED.fullmatch(text):
        return None
    problem = f"the value {quoted(text)} is below a limit of detection"
    if choice is None:
        raise Refusal("bad_value", f"{problem}; --below-limit zero, half or limit says what it counts as")
    if limit is None and choice != "zero":
        raise Refusal("bad_value", f"{problem} that it does not state, so only --below-limit zero reads it")
    if limit is not None and limit < 0 and choice != "limit":
        raise Refusal("bad_value", f"{problem} that is negative, so only --below-limit limit reads it")
    return 0.0 if limit is None or choice == "zero" else limit / 2 if choice == "half" else limit


def compass_degrees(text: str) -> float | None:
    """Clockwise from north, for the 16 points in English."""
    point = re.sub(r"(?<=N)ORTH|(?<=S)OUTH|(?<=E)AST|(?<=W)EST|[ -]", "", text[:30].upper())
    return 22.5 * _COMPASS.index(point) if point in _COMPASS else None


def flagged(written: str) -> Refusal:
    problem = f"{quoted(written)} may be a number with a quality flag after it, or have a decimal comma"
    fix = "give --value-part 1 with the source's --scale and --missing, or --decimal comma"
    return Refusal("bad_value", f"{problem}; {fix}", True)


def part_of(text: str, conventions: Conventions) -> str:
    """Parts are separated by commas, semicolons, bars or blanks. A part that is not there is empty."""
    marks = ";|" if conventions.decimal == "," else ",;|"
    parts = re.split(rf"[{marks}]\s*|\s++(?:[{marks}]\s*)?", text, maxsplit=conventions.value_part or 1)
    return "".join(parts[(conventions.value_part or 1) - 1 :][:1])


def is_decimal_mark(mark: str, conventions: Conventions) -> bool:
    """Whether the mark in a number of two meanings is known to be a decimal one."""
    if mark == "." and conventions.has_numbers:
        return True
    if conventions.decimal:
        return mark == conventions.decimal
    return mark in (conventions.marks_seen or ".")


def decimal_marks(texts: Iterable[str]) -> str:
    """The marks that these numbers show to be decimal ones."""
    marks = set()
    for written in texts:
        text = _AROUND.sub("", written.strip().translate(_LOOKALIKES)[:100])
        if _TWO_MEANINGS.fullmatch(text) or _MAY_BE_FLAGGED.fullmatch(text):
            continue
        if plain := _PLAIN.fullmatch(text):
            marks.add(plain[1] or plain[2] or "")
        elif grouped := _GROUPED.fullmatch(text):
            marks.add(grouped[3] or "")
    return "".join(sorted(marks))
