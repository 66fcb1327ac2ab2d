"""What is asked of a schema of either kind."""

from contextlib import suppress
from dataclasses import dataclass
from decimal import Decimal
from typing import Any, Protocol

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from ....schemas.inputs import EPOCH_UNITS
from ....schemas.times import iso

# A few named types that each hold the next one twice would make more columns than memory holds.
MOST_COLUMNS = 5000


@dataclass(frozen=True)
class Instant:
    """A timestamp in a document."""

    micros: int

    def spelled(self, time_format: str | None = None) -> str:
        if time_format in EPOCH_UNITS and time_format != "excel":
            return f"{Decimal(self.micros) / Decimal(EPOCH_UNITS[time_format]):f}"
        with suppress(OverflowError):
            return iso(self.micros)
        return f"{self.micros} microseconds since 1970"

    def on_the_clock(self) -> str:
        """With no zone, so that --timezone applies."""
        return self.spelled().removesuffix("Z")


def shortest(number: float) -> float:
    """The 32-bit float nearest to 31.1 is to be 31.1, as it is in a column."""
    return float(str(np.float32(number)))


def decimal_text(digits: bytes, scale: int) -> str:
    return str(Decimal(f"{int.from_bytes(digits, signed=True)}E{-scale}"))


class Schema(Protocol):
    """Takes messages without their headers. Both calls raise ValueError for one that does not fit."""

    # The Arrow type of a message, or None if only `document` can read it.
    row_type: pa.DataType | None
    # Whether it has numbers that read as 0 when they are absent.
    hides_absence: bool

    def rows(self, bodies: pa.Array) -> tuple[pa.Array, NDArray[np.bool_]]:
        """A row for each message, and which of the rows can be trusted."""
        ...

    def document(self, body: bytes) -> Any:
        """As JSON's types, bytes and instants."""
        ...


def trusted_rows(schema: Schema, bodies: pa.Array) -> tuple[NDArray[np.intp], pa.Array]:
    """The places of the messages that could be read as columns, and their rows.

    One bad message fails a batch, so a batch that fails is halved until the bad ones stand alone.
    """
    if schema.row_type is None:
        return np.empty(0, np.intp), pa.nulls(0)
    places, parts, spans = [np.empty(0, np.intp)], [schema.rows(bodies[:0])[0]], [(0, len(bodies))]
    while spans:
        start, stop = spans.pop()
        try:
            rows, trusted = schema.rows(bodies[start:stop])
        except ValueError:
            middle = (start + stop) // 2
            spans += [(middle, stop), (start, middle)] if middle > start else []
        else:
            places.append(start + np.flatnonzero(trusted))
            parts.append(rows if trusted.all() else rows.filter(trusted))
    return np.concatenate(places), parts[1] if len(parts) == 2 else pa.concat_arrays(parts)
