"""Gives readings their final values: in one unit, by the formula, and within --valid.

Decoding depends on nothing but a message and the settings, and so runs anywhere. What is done here also depends on the
device table, on the unit that came first and on the order of rows in a repeated hour. So it runs in one place, and a
stream keeps its `state`.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pyarrow as pa

from ....schemas.conventions import Conventions, Refusal, quoted
from ....schemas.formulas.syntax import VALUE, parse_formula
from ....schemas.inputs import InputSettings, split_range
from ....schemas.reading import out_of_range
from ...fleet.lookup import IdIndex
from ...fleet.topology import column_named
from ...time.passes import PassOrder
from ...time.surprises import of_settings
from ..batches import Decoded
from ..buffers import Indices, as_strings, pc, take
from ..notes import Warn, warn_once
from .formula import Absent, evaluate
from .operands import NONE, Operand, OperandReader
from .sentinels import Sentinels
from .units import are_same, converted

# Each device table that is in force, with the time from which it holds. It is asked for only if a formula needs it.
Tables = Callable[[], Sequence[tuple[int, pa.Table]]]


class Resolver:
    """For one signal, whose batches it takes in their order. `warn` gets each warning, and what it is about."""

    def __init__(
        self,
        settings: InputSettings,
        state: dict[str, Any] | None = None,
        warn: Warn = warn_once,
    ) -> None:
        self._settings, self._warn, self._range = settings, warn, split_range(settings.valid)
        self._formula = parse_formula(settings.formula) if settings.formula else None
        # The unit that each name's numbers are brought to. --unit describes a formula's result, and not its inputs.
        self._declared = {VALUE: settings.unit} if settings.unit and not self._formula else {}
        self._units: dict[str, str] = dict(state["units"] if state else {})
        # A history keeps its unit. One of another kind can only have come from a stray message.
        if VALUE in self._declared and converted(np.zeros(0), self._units.get(VALUE, ""), settings.unit or "") is None:
            self._units.pop(VALUE, None)
        self._bare: set[str] = set()
        self._sentinels: dict[str, Sentinels] = {}
        self._devices: dict[int, _Devices] = {}
        self._passes = PassOrder(state["passes"] if state else None)
        for about, warning in of_settings(settings).items():
            warn(warning, about)

    def state(self) -> dict[str, Any]:
        return {"units": dict(self._units), "passes": self._passes.state()}

    @property
    def depends_on_order(self) -> bool:
        return bool(self._units.keys() - self._declared.keys()) or self._settings.repeated_hour == "order"

    def resolve(self, decoded: Decoded, tables: Tables = tuple) -> Decoded:
        decoded = self._passes.settle(decoded)
        if not len(decoded):
            return replace(decoded, operands=None)
        if decoded.operands is None:
            self._note_bare(VALUE, decoded, 0)
            self._watch(VALUE, decoded.value)
            return decoded
        operands = {name: self._in_one_unit(name, operand, decoded) for name, operand in decoded.operands.items()}
        if self._formula:
            inputs = {
                name: self._or_the_devices(name, operands.get(name), decoded, tables) for name in self._formula.names
            }
            result = self._within_range(evaluate(self._formula, inputs, len(decoded)))
        else:
            result = self._within_range(operands[VALUE])
        for name, operand in operands.items():
            self._watch(name, operand.numbers[(operand.causes == NONE) & (result.causes == NONE)])
        return self._with_values(decoded, result)

    def of_a_stream(self, decoded: Decoded, tables: Tables) -> Decoded:
        decoded = self.resolve(decoded, tables)
        self.warn_of_sentinels(at_the_end=False)
        return decoded

    def sentinels(self, *, at_the_end: bool = True) -> dict[float, str]:
        """The likely ones, each with the name in whose cells it was seen."""
        return {number: name for name, seen in self._sentinels.items() for number in seen.likely(at_the_end=at_the_end)}

    def warn_of_sentinels(self, *, at_the_end: bool) -> None:
        """A file is judged as a whole, and a stream as it goes."""
        for number, name in self.sentinels(at_the_end=at_the_end).items():
            written = repr(number).removesuffix(".0")
            subject = f"The value {written}" + ("" if name == VALUE else f" in {quoted(name)}")
            signal = getattr(self._settings, "signal", None)
            subject += f" of the signal {signal}" if signal else ""
            advice = f"If it stands for no reading, give --missing {written}"
            self._warn(f"{subject} looks like a sentinel, but counts as a reading. {advice}.", subject)

    def _watch(self, name: str, numbers: np.ndarray) -> None:
        if name not in self._sentinels:
            self._sentinels[name] = Sentinels(self._settings.scale if name == VALUE else 1)
        self._sentinels[name].add(numbers)

    def _note_bare(self, name: str, decoded: Decoded, row: int | None) -> None:
        """`row` has a number with no unit."""
        self._bare |= set() if row is None else {name}
        if name in self._bare and name in self._units and name not in self._declared:
            problem = f"Some values are in {quoted(self._units[name])} and others have no unit"
            advice = "All are taken to be in that unit" + "; --unit names another" * (not self._formula)
            self._warn(f"{problem}, near {decoded.origins.place(row or 0)}. {advice}.", problem)

    def _in_one_unit(self, name: str, operand: Operand, decoded: Decoded) -> Operand:
        numbers, causes, refusals = operand.numbers.copy(), operand.causes.copy(), list(operand.refusals)
        codes, firsts = np.unique(operand.unit_codes, return_index=True)
        for code in codes[np.argsort(firsts)].tolist():
            if code == NONE:
                continue
            rows, written = np.flatnonzero(operand.unit_codes == code), operand.units[code]
            wanted = self._units.setdefault(name, self._declared.get(name) or written)
            if are_same(written, wanted):
                continue
            place = decoded.origins.place(rows[0])
            problem = f"the value is in {quoted(written)}"
            problem += f", and {'--unit is' if self._declared.get(name) == wanted else 'others in'} {quoted(wanted)}"
            if (same := converted(numbers[rows], written, wanted)) is not None:
                numbers[rows], fate = same, f"Such values are converted to {wanted}"
            elif self._settings.value_part:
                fate = "--value-part takes such numbers as they stand"
            else:
                causes[rows], fate = len(refusals), "Such readings are rejected"
                refusals.append(Refusal("bad_value", problem))
            advice = "" if self._formula or self._declared else "; --unit says which unit is wanted"
            self._warn(f"{place}: {problem}. {fate}{advice}.", problem)
        bare = np.flatnonzero((operand.unit_codes == NONE) & (operand.causes == NONE))
        self._note_bare(name, decoded, int(bare[0]) if len(bare) else None)
        return replace(operand, numbers=numbers, causes=causes, refusals=refusals)

    def _or_the_devices(self, name: str, own: Operand | None, decoded: Decoded, tables: Tables) -> Operand:
        """Where a reading has no such field, its device's cell stands in."""
        if own is None:
            nothing = Absent("missing", "neither the reading nor the device table has such a field")
            own = _all_refused(len(decoded), nothing)
        is_lacking = np.array([refusal.reason == "missing" for refusal in own.refusals] + [False])[own.causes]
        if name == VALUE or not is_lacking.any():
            return own
        in_force, result = tables(), own
        self._devices = {id(table): self._devices.get(id(table)) or _Devices(table) for _, table in in_force}
        for number, (start, table) in enumerate(in_force):
            rows = np.flatnonzero(is_lacking & (decoded.time >= start) if number else is_lacking)
            if theirs := self._devices[id(table)].cells(name, take(decoded.device_id, rows), self._settings):
                result = _replaced(result, rows, theirs)
        return result

    def _within_range(self, result: Operand) -> Operand:
        (low, high), numbers = self._range, result.numbers
        rows = np.flatnonzero((result.causes == NONE) & ~(np.isfinite(numbers) & (numbers >= low) & (numbers <= high)))
        different, codes = np.unique(numbers[rows], return_inverse=True)
        causes = result.causes.copy()
        causes[rows] = len(result.refusals) + codes
        refusals = [out_of_range(number, low, high) for number in different.tolist()]
        return replace(result, causes=causes, refusals=result.refusals + refusals)

    def _with_values(self, decoded: Decoded, result: Operand) -> Decoded:
        decoded = replace(decoded, value=result.numbers, operands=None)
        if not len(rows := np.flatnonzero(result.causes != NONE)):
            return decoded
        causes, firsts, codes = np.unique(result.causes[rows], return_index=True, return_inverse=True)
        refusals = [result.refusals[cause] for cause in causes.tolist()]
        for refusal, row in zip(refusals, rows[firsts], strict=True):
            if refusal.ambiguous:
                message = f"{decoded.origins.place(row)}: {refusal}. Such readings are rejected."
                self._warn(message, refusal.detail.rpartition(";")[2])
        reasons = take(pa.array([refusal.reason for refusal in refusals], pa.string()), codes)
        details = take(pa.array([refusal.detail for refusal in refusals], pa.string()), codes)
        rejects = pa.concat_tables([decoded.rejects, decoded.origins.rejects(rows, reasons, details)])
        return replace(decoded.kept(np.flatnonzero(result.causes == NONE)), rejects=rejects)


class _Devices:
    def __init__(self, table: pa.Table) -> None:
        self._table, self._index = table, IdIndex(table["device_id"].combine_chunks())
        self._columns: dict[str, Operand | None] = {}

    def cells(self, name: str, ids: pa.Array, settings: InputSettings) -> Operand | None:
        """None if the table has no such column."""
        if name not in self._columns:
            self._columns[name] = self._read(name, settings)
        column = self._columns[name]
        return column and column.take(self._index.match(ids) % len(column.numbers))

    def _read(self, name: str, settings: InputSettings) -> Operand | None:
        """With one more row at the end, for devices that are not in the table."""
        if (column := column_named(self._table, name)) is None:
            return None
        cells = pa.concat_arrays([as_strings(column.combine_chunks()), pa.nulls(1, pa.string())])
        found = OperandReader(Conventions(has_numbers=True)).read(cells)
        refusals = [Refusal(one.reason, f"{one.detail} in the device table") for one in found.refusals]
        found.causes[found.unit_codes != NONE], found.causes[-1] = len(refusals), len(refusals) + 1
        refusals.append(Refusal("bad_value", "the device table has a unit after the number"))
        reason = "unknown_device" if settings.positions == "fixed" else "missing"
        return replace(found, refusals=[*refusals, Absent(reason, "the device is not in the device table")])


def _all_refused(count: int, refusal: Refusal) -> Operand:
    return Operand(np.zeros(count), np.zeros(count, np.intp), [refusal], np.full(count, NONE), [], pa.nulls(count))


def _replaced(operand: Operand, rows: Indices, other: Operand) -> Operand:
    numbers, causes, places = operand.numbers.copy(), operand.causes.copy(), np.arange(len(operand.numbers))
    numbers[rows], places[rows] = other.numbers, len(places) + np.arange(len(rows))
    causes[rows] = np.where(other.causes == NONE, NONE, other.causes + len(operand.refusals))
    cells = pc.take(pa.concat_arrays([as_strings(operand.cells), other.cells]), places)
    return replace(operand, numbers=numbers, causes=causes, refusals=operand.refusals + other.refusals, cells=cells)
