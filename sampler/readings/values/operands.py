"""Columns of numbers that are not yet a reading's value, since they have units or are a formula's inputs."""

from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from ....schemas.conventions import Conventions, Refusal
from ..buffers import Indices, bytes_of, distinct, pc, take
from ..convert import Converted, Converter
from .units import unit_of

# The role of each name in a formula is this and the name.
FORMULA_ROLE = "formula "
NONE = -1

_BLANK = r"[\s\x{a0}\x{202f}\x{2009}]"
_NUMBER = r"(?:[<≤]=?\s*)?[-+\x{2212}]?[\d.,' ]*\d(?:[eE][-+]?\d+)?"
_WITH_A_UNIT = rf"\A\s*(?P<number>{_NUMBER}){_BLANK}*(?P<unit>[^\d\s.,].{{0,39}}?)\s*\z"


@dataclass(frozen=True)
class Operand:
    numbers: NDArray[np.float64]
    # For each row, a place in `refusals` and one in `units`, or NONE.
    causes: Indices
    refusals: list[Refusal]
    unit_codes: Indices
    units: list[str]
    cells: pa.Array

    def take(self, rows: Indices) -> "Operand":
        columns = {name: getattr(self, name)[rows] for name in ("numbers", "causes", "unit_codes")}
        return replace(self, cells=take(self.cells, rows), **columns)

    def as_converted(self) -> Converted:
        refused = np.flatnonzero(self.causes != NONE)
        return Converted(self.numbers, refused, self.causes[refused], self.refusals)


class OperandReader:
    """Reads numbers by the conventions, but for --valid, which is about the result."""

    def __init__(self, conventions: Conventions) -> None:
        self._conventions = conventions
        self._converter = Converter(replace(conventions, low=-np.inf, high=np.inf))

    def read(self, cells: pa.Array) -> Operand:
        return self.with_units(cells) or self._operand(cells, cells, np.full(len(cells), NONE), [])

    def with_units(self, cells: pa.Array) -> Operand | None:
        """None if no cell has a unit. A column of plain numbers pays two passes over its bytes."""
        if cells.type != pa.string():
            return None
        data, bounds = bytes_of(cells)
        if data.max(initial=0) <= ord("9") and not (data == ord("%")).any():
            return None
        is_worded = np.zeros(len(cells), bool)
        is_worded[np.searchsorted(bounds, np.flatnonzero((data > ord("9")) | (data == ord("%"))), "right") - 1] = True
        rows = np.flatnonzero(is_worded)
        texts, codes = distinct(take(cells, rows))
        numbers, written = pc.extract_regex(texts, self._pattern()).flatten()
        words, word_codes = distinct(written)
        is_a_unit = np.array([self._is_a_unit(word) for word in words.to_pylist()], bool)
        if not (has_one := is_a_unit[word_codes][codes]).any():
            return None
        rows, codes = rows[has_one], codes[has_one]
        unit_codes, places = np.full(len(cells), NONE), np.arange(len(cells))
        unit_codes[rows], places[rows] = word_codes[codes], len(cells) + codes
        bare = cells if self._conventions.value_part else take(pa.concat_arrays([cells, numbers]), places)
        return self._operand(cells, bare, unit_codes, words.to_pylist())

    def _pattern(self) -> str:
        if not (part := self._conventions.value_part):
            return _WITH_A_UNIT
        marks = ";|" if self._conventions.decimal == "," else ",;|"
        word = rf"[^\s{marks}]"
        return rf"\A\s*(?:{word}*(?:\s*[{marks}]\s*|\s+)){{{part - 1}}}(?P<number>{word}+)\s+(?P<unit>{word}+)"

    def _is_a_unit(self, word: str | None) -> bool:
        return bool(word and (word == self._conventions.unit or unit_of(word)))

    def _operand(self, cells: pa.Array, bare: pa.Array, unit_codes: Indices, units: list[str]) -> Operand:
        found, causes = self._converter.values(bare), np.full(len(cells), NONE)
        causes[found.refused], unit_codes[found.refused] = found.causes, NONE
        return Operand(found.results, causes, found.refusals, unit_codes, units, cells)
