"""Evaluates a formula on whole columns.

Beside each column of results goes one of causes, which says for each row why it has no result. A condition passes on
only the causes of the branch that it takes, so a field that a row does not need may be missing.
"""

from collections.abc import Callable, Mapping
from functools import reduce
from typing import Any

import numpy as np
import pyarrow as pa

from ....schemas.conventions import Refusal, quoted
from ....schemas.formulas.syntax import Node
from ....schemas.reading import clean_text
from ..buffers import Indices, as_strings, distinct
from .operands import NONE, Operand

_Column = tuple[Any, Indices]

_OPERATIONS: dict[str, Callable[..., Any]] = {
    "+": np.add, "-": np.subtract, "*": np.multiply, "/": np.divide, "%": np.mod, "^": np.power, "pow": np.power,
    "<": np.less, "<=": np.less_equal, ">": np.greater, ">=": np.greater_equal, "==": np.equal, "!=": np.not_equal,
    "negative": np.negative, "not": np.logical_not, "abs": np.abs, "sqrt": np.sqrt, "exp": np.exp, "ln": np.log,
    "log": np.log, "log10": np.log10, "floor": np.floor, "ceil": np.ceil, "sin": np.sin, "cos": np.cos, "tan": np.tan,
    "hypot": np.hypot, "atan2": np.arctan2, "clip": np.clip,
    "min": lambda *parts: reduce(np.minimum, parts),
    "max": lambda *parts: reduce(np.maximum, parts),
    "round": lambda numbers, digits=0: np.rint(numbers * 10.0 ** np.rint(digits)) / 10.0 ** np.rint(digits),
}  # fmt: skip


def evaluate(formula: Node, operands: Mapping[str, Operand], count: int) -> Operand:
    evaluation = _Evaluation(operands, count)
    with np.errstate(all="ignore"):
        numbers, causes = evaluation.of(formula)
    return Operand(numbers + 0.0, causes, evaluation.refusals, np.full(count, NONE), [], pa.nulls(count))


class _Evaluation:
    def __init__(self, operands: Mapping[str, Operand], count: int) -> None:
        self._operands, self._sound = operands, np.full(count, NONE)
        self.refusals: list[Refusal] = []
        self._names: dict[str, _Column] = {}
        for name, operand in operands.items():
            causes = np.where(operand.causes == NONE, NONE, operand.causes + len(self.refusals))
            self._names[name] = operand.numbers, causes
            prefix = f"for the formula's {quoted(name)}, "
            self.refusals += [Refusal(one.reason, prefix + one.detail, one.ambiguous) for one in operand.refusals]

    def of(self, node: Node) -> _Column:
        if node.kind == "name":
            return self._names[node.word]
        if node.kind == "number":
            return np.full(len(self._sound), float(node.word)), self._sound
        if node.parts[-1].kind == "text":
            return self._same_text(node)
        parts = [self.of(part) for part in node.parts]
        first, causes = parts[0]
        if node.kind == "if":
            taken = _either(first != 0, parts[1], parts[2])
            return taken[0], np.where(causes == NONE, taken[1], causes)
        if node.kind in ("and", "or"):
            return _either((causes != NONE) | ((first != 0) == (node.kind == "or")), parts[0], parts[1])
        if node.kind == "coalesce":
            return reduce(lambda one, other: _either(one[1] == NONE, one, other), parts)
        results = _OPERATIONS[node.kind](*(numbers for numbers, _ in parts)).astype(np.float64, copy=False)
        causes = reduce(lambda one, other: np.where(one == NONE, other, one), (causes for _, causes in parts))
        if (is_lost := ~np.isfinite(results) & (causes == NONE)).any():
            causes = np.where(is_lost, len(self.refusals), causes)
            self.refusals.append(Refusal("bad_value", f"the formula's {quoted(node.kind)} has no finite result"))
        return results, causes

    def _same_text(self, node: Node) -> _Column:
        """An empty cell is the empty text. Only a device that is not in the table has no text at all."""
        name, text = node.parts
        texts, codes = distinct(as_strings(self._operands[name.word].cells))
        cleaned = ("" if cell in (None, "null") else clean_text(cell) for cell in texts.to_pylist())
        are_same = np.array([cell == clean_text(text.word) for cell in cleaned], bool)[codes]
        causes = self._names[name.word][1]
        are_absent = np.array([isinstance(one, Absent) for one in self._operands[name.word].refusals] + [False])
        is_absent = are_absent[self._operands[name.word].causes]
        return (are_same == (node.kind == "==")).astype(np.float64), np.where(is_absent, causes, NONE)


class Absent(Refusal):
    """There is no such cell, as against one that is empty or no number."""


def _either(takes_the_first: Any, first: _Column, second: _Column) -> _Column:
    return np.where(takes_the_first, first[0], second[0]), np.where(takes_the_first, first[1], second[1])
