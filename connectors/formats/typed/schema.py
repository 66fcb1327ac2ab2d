"""What is asked of a schema of either kind."""

from typing import Any, Protocol

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray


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
        """As dicts and lists."""
        ...


def trusted_rows(schema: Schema, bodies: pa.Array) -> tuple[NDArray[np.intp], pa.Array]:
    """The places of the messages that could be read as columns, and their rows.

    One bad message fails a batch, so a batch that fails is halved until the bad ones stand alone.
    """
    if schema.row_type is None:
        return np.empty(0, np.intp), pa.nulls(0)
    places, parts, spans = [np.empty(0, np.intp)], [pa.array([], schema.row_type)], [(0, len(bodies))]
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
