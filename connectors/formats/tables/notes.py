"""What the lines above a header say about all the rows below it, such as "Station: Lugano"."""

import re

from .layout import is_number_or_time

_FACT = re.compile(r"[#/\s]*([^:=]{1,60}?)\s*[:=]\s*(.*)", re.DOTALL)


def facts_in(rows: list[list[str]], separator: str) -> dict[str, str]:
    """From `name: value`, from a name and a value in two cells, and from a row of names over a row of values."""
    facts, before = {}, []
    for row in rows:
        cells = [cell[:300] for cell in row if cell]
        if row[0] == "TOA5" and len(row) > 1:
            # A Campbell Scientific logger's first line.
            facts |= dict(zip(("station", "model", "serial"), row[1:], strict=False))
        elif len(cells) > 2 and len(row) == len(before) and separator != " " and _are_names(before):
            facts |= {name: cell for name, cell in zip(before, row, strict=True) if name and cell}
        else:
            facts |= _pairs([" ".join(cells)] if separator == " " else cells)
        before = row
    return facts


def _are_names(row: list[str]) -> bool:
    return sum(map(bool, row)) > 2 and not any(is_number_or_time(cell) or ":" in cell for cell in row)


def _pairs(cells: list[str]) -> dict[str, str]:
    pairs = {}
    for cell, after in zip(cells, [*cells[1:], ""], strict=False):
        if found := _FACT.fullmatch(cell):
            pairs[found[1]] = found[2] or after
    if len(cells) == 2 and not _FACT.fullmatch(cells[0]):
        return {cells[0].lstrip("#/ "): cells[1]}
    return {name: value for name, value in pairs.items() if value}
