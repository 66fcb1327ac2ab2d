"""From device ids to their places in the topology, a column at a time."""

import numpy as np
import pyarrow as pa
import pyarrow.compute

# Arrow rebuilds its hash table on every call. Up to this size that costs less than compiling our own.
_SMALL_FLEET = 4096


class IdIndex:
    """Built once from distinct ids. Threads may share it."""

    def __init__(self, ids: pa.Array) -> None:
        self._ids = _as_strings(ids)
        self._table = None
        if len(ids) > _SMALL_FLEET:
            from .hashing import HashTable

            self._table = HashTable(self._ids)

    def find(self, ids: pa.Array) -> np.ndarray:
        """The place of each id, as int32, or -1 where it is unknown."""
        ids = _as_strings(ids)
        if self._table is not None:
            return self._table.find(ids)
        places = pyarrow.compute.call_function("index_in", [ids], pyarrow.compute.SetLookupOptions(self._ids))
        return places.fill_null(-1).to_numpy(zero_copy_only=False, writable=True)


def _as_strings(ids: pa.Array | pa.ChunkedArray) -> pa.StringArray:
    ids = ids if ids.type == pa.string() else ids.cast(pa.string())
    return ids.combine_chunks() if isinstance(ids, pa.ChunkedArray) else ids
