"""Readings on their way in: as `Cells` from any source, and as `Decoded` once they are judged."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from ...schemas.conventions import Refusal, sentence
from ...schemas.errors import InputError
from ...schemas.limits import MESSAGE_BYTES, PAYLOAD_BYTES
from ...schemas.tables import REJECTS, TIME, Reason
from .buffers import Indices, as_strings, cut, from_numpy, line_spans, matches, pc, shortened, take

if TYPE_CHECKING:
    from ..time.passes import Stamps
    from .values.operands import Operand

NO_REJECTS = REJECTS.empty_table()


@dataclass(frozen=True)
class Origins:
    """Where each row came from. Its text is worked out only for rows that are refused."""

    # Such as "readings.csv, line ", which a row's number completes.
    prefix: str
    numbers: NDArray[np.int64]
    # A block of lines, a binary column, or columns to join; `slots` has each row's place in it.
    source: bytes | pa.Array | list[pa.Array]
    slots: Indices
    # The Kafka records' milliseconds, negative where there are none.
    timestamps: NDArray[np.int64] | None = None

    def take(self, rows: Indices) -> "Origins":
        timestamps = None if self.timestamps is None else self.timestamps[rows]
        return replace(self, numbers=self.numbers[rows], slots=self.slots[rows], timestamps=timestamps)

    def place(self, row: int) -> str:
        return f"{self.prefix}{self.numbers[row]}"

    def payloads(self, rows: Indices, *, whole: bool = False) -> pa.Array:
        slots, most = self.slots[rows], MESSAGE_BYTES if whole else PAYLOAD_BYTES
        if isinstance(self.source, bytes):
            starts, ends = (bounds[slots] for bounds in line_spans(self.source))
            return cut(self.source, starts, np.minimum(ends, starts + most))
        if isinstance(self.source, list):
            cells = (as_strings(take(column, slots)) for column in self.source)
            texts = pc.binary_join_element_wise(*cells, ",", null_handling="replace").view(pa.binary())
        else:
            texts = take(self.source, slots)
        return shortened(texts, most)

    def rejects(self, rows: Indices, reasons: pa.Array, details: pa.Array) -> pa.Table:
        times = pa.nulls(len(rows), TIME) if self.timestamps is None else record_times(self.timestamps[rows])
        numbers = from_numpy(self.numbers[rows]).cast(pa.string())
        origins = pc.binary_join_element_wise(self.prefix, numbers, "")
        return pa.Table.from_arrays([times, reasons, details, origins, self.payloads(rows)], schema=REJECTS)


def record_times(timestamps: NDArray[np.int64]) -> pa.Array:
    # A producer may stamp anything, also what overflows as microseconds.
    return pa.array(timestamps * 1000, TIME, mask=(timestamps < 0) | (timestamps >= 253_402_214_400_000))


@dataclass(frozen=True)
class Cells:
    """Rows as their source wrote them: a column for each role, mostly of text."""

    columns: dict[Any, pa.Array]
    origins: Origins
    # Rows that could not be taken apart. Their cells are null.
    faults: dict[int, Refusal] = field(default_factory=dict)
    # An RE2 pattern of lines that are no rows at all, such as comments.
    decoration: str | None = None

    def __len__(self) -> int:
        return len(self.origins.numbers)

    def error(self, row: int, problem: Refusal | str) -> InputError:
        return sentence(self.origins.place(row), problem)

    def by_row(self) -> "Cells":
        """With each row's index as its number of origin, by which a reading can be traced to its other cells."""
        return replace(self, origins=replace(self.origins, numbers=np.arange(len(self))))

    def decorative(self, rows: Indices) -> Indices:
        """Those of the rows that are mere decoration."""
        return (
            rows[matches(self.origins.payloads(rows), self.decoration)] if self.decoration and len(rows) else rows[:0]
        )

    def without(self, rows: Indices) -> "Cells":
        if not len(rows):
            return self
        keep = np.ones(len(self), bool)
        keep[rows] = False
        kept, moved = np.flatnonzero(keep), np.cumsum(keep) - 1
        columns = {role: take(column, kept) for role, column in self.columns.items()}
        faults = {int(moved[row]): refusal for row, refusal in self.faults.items() if keep[row]}
        return Cells(columns, self.origins.take(kept), faults, self.decoration)


@dataclass(frozen=True)
class Decoded:
    """Good readings as columns, in the order of their source, and an account of all the others."""

    device_id: pa.Array
    time: NDArray[np.int64]
    value: NDArray[np.float64]
    rejects: pa.Table
    filtered: int
    origins: Origins
    # Unless --positions is fixed: each reading's lat, lon, x and y, which are NaN where they are no fix.
    places: NDArray[np.float64] | None = None
    # Numbers with units, or a formula's inputs by name. While there are any, `value` awaits the `Resolver`.
    operands: "dict[str, Operand] | None" = None
    # With --repeated-hour order, the rows near such an hour. The `Resolver` settles their `time`.
    stamps: "Stamps | None" = None

    def __len__(self) -> int:
        return len(self.time)

    def emptied(self) -> "Decoded":
        rows, places = np.empty(0, np.intp), None if self.places is None else self.places[:0]
        columns = self.device_id[:0], self.time[:0], self.value[:0]
        return Decoded(*columns, NO_REJECTS, 0, self.origins.take(rows), places)

    def kept(self, rows: Indices) -> "Decoded":
        """Of readings whose values are final."""
        columns = {"device_id": take(self.device_id, rows), "time": self.time[rows], "value": self.value[rows]}
        places = None if self.places is None else self.places[rows]
        return replace(self, origins=self.origins.take(rows), places=places, **columns)

    def refuse(self, rows: NDArray[np.integer], reason: Reason, detail: str | Sequence[str] | pa.Array) -> pa.Table:
        """Rows of `rejects` for good readings that a later step turns away."""
        if not len(rows):
            return NO_REJECTS
        details = pa.repeat(detail, len(rows)) if isinstance(detail, str) else pa.array(detail, pa.string())
        return self.origins.rejects(np.asarray(rows, np.intp), pa.repeat(reason, len(rows)), details)
