"""Kafka messages as columns, between the client and the decoder."""

from dataclasses import dataclass

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray


@dataclass(frozen=True)
class Records:
    """Successive messages of one partition."""

    topic: str
    partition: int
    offsets: NDArray[np.int64]
    # Milliseconds since the epoch, and -1 where a record has none.
    timestamps: NDArray[np.int64]
    # Both binary. A null value is a tombstone.
    keys: pa.Array
    values: pa.Array

    def __len__(self) -> int:
        return len(self.offsets)

    def __getitem__(self, rows: slice) -> "Records":
        columns = self.offsets[rows], self.timestamps[rows], self.keys[rows], self.values[rows]
        return Records(self.topic, self.partition, *columns)
