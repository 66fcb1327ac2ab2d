"""From device ids to their places in the topology, a column at a time."""

from functools import cached_property

import numpy as np
import pyarrow as pa

from ...schemas.conventions import quoted
from ..readings.buffers import index_of, pc
from ..readings.notes import say_once

# Arrow rebuilds its hash table on every call. Up to this size that costs less than compiling our own.
_SMALL_FLEET = 4096
# A number, or several that were joined with hyphens.
_NUMBERS = r"\A[0-9]+(?:-[0-9]+)*\z"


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
        return index_of(ids, self._ids).copy()

    def match(self, ids: pa.Array) -> np.ndarray:
        """As `find`, for ids from another source. An unknown 901 is the device 00901, if that is the only such one."""
        places = self.find(ids)
        if places.min(initial=0) < 0 and self._by_number:
            index, owners = self._by_number
            rows = np.flatnonzero(places < 0)
            strangers = pc.dictionary_encode(_as_strings(ids).take(rows), null_encoding="encode")
            found = owners[index.find(_unpadded(strangers.dictionary).fill_null(""))]
            places[rows] = found[strangers.indices.to_numpy()]
            for first in np.flatnonzero(found >= 0)[:1]:
                pair = (quoted(text.as_py()) for text in (strangers.dictionary[first], self._ids[found[first]]))
                say_once(
                    "Ids that differ only in leading zeros are one device, as {} is {}.".format(*pair), about="007"
                )
        return places

    def match_ends(self, a: pa.Array, b: pa.Array) -> np.ndarray:
        """The places of both ends of links, in two rows. A table that has both 7 and 007 means two devices by them."""
        if (exact := np.stack([self.find(a), self.find(b)])).min(initial=0) >= 0:
            return exact
        places = np.stack([self.match(a), self.match(b)])
        places[(exact < 0) & np.isin(places, exact)] = -1
        return places

    @cached_property
    def _by_number(self) -> tuple["IdIndex", np.ndarray] | None:
        """The ids that are numbers, unpadded, and the place of each. A last place of -1 answers for all others."""
        numbers = _unpadded(self._ids)
        counts = pc.value_counts(numbers.drop_null())
        if not len(lone := counts.field("values").filter(pc.equal(counts.field("counts"), 1))):
            return None
        return IdIndex(lone), np.append(pc.index_in(lone, numbers).to_numpy(), np.int32(-1))


def _unpadded(ids: pa.Array) -> pa.Array:
    """Null for an id that is no number."""
    numbers = pc.if_else(pc.match_substring_regex(ids, _NUMBERS), ids, pa.scalar(None, pa.string()))
    return pc.replace_substring_regex(numbers, r"\b0+([0-9])", r"\1")


def _as_strings(ids: pa.Array | pa.ChunkedArray) -> pa.StringArray:
    ids = ids if ids.type == pa.string() else ids.cast(pa.string())
    return ids.combine_chunks() if isinstance(ids, pa.ChunkedArray) else ids
