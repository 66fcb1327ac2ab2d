"""Kafka messages as columns, between the client and the decoder."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from enum import StrEnum

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray


class Header(StrEnum):
    """The headers of a record that are kept: those in which Confluent's and Apicurio's serializers name its schema."""

    CONFLUENT_ID = "__value_schema_id"
    GLOBAL_ID = "apicurio.value.globalId"
    CONTENT_ID = "apicurio.value.contentId"
    AVRO_ENCODING = "apicurio.value.encoding"
    PROTOBUF_TYPE = "apicurio.protobuf.type"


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
    # A binary column for each `Header` that some of the records have. Of two with one name, the last counts.
    headers: Mapping[str, pa.Array] = field(default_factory=dict)

    def __len__(self) -> int:
        return len(self.offsets)

    def __getitem__(self, rows: slice) -> "Records":
        columns = self.offsets[rows], self.timestamps[rows], self.keys[rows], self.values[rows]
        return Records(self.topic, self.partition, *columns, {name: one[rows] for name, one in self.headers.items()})
