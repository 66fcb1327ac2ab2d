"""A lasting hash table over an Arrow column of text: open addressing, at most half full, every hit compared in full."""

import numpy as np
import pyarrow as pa

from ..compiled import Array, kernel

_AHEAD, _FITS_THE_CACHE = 256, 1 << 17
# Following the last order pays from this many texts. It steps over a few absent ones, and gives up when it is lost.
_WORTH_FOLLOWING, _MOST_SKIPPED, _MOST_LOST = 2048, 4, 16


class HashTable:
    def __init__(self, texts: pa.StringArray) -> None:
        self._texts = texts
        self._slots = np.full(2 << len(texts).bit_length(), -1, np.int32)
        self._probe(texts, insert=True)
        # The row that last came after each. These are only guesses, so threads may race to write them.
        self._successors = np.zeros(len(texts) + 1, np.int32)

    def find(self, texts: pa.StringArray) -> np.ndarray:
        """Each text's row in the column, or -1."""
        rows = self._probe(texts, insert=False) if len(texts) < _WORTH_FOLLOWING else self._in_order(texts)
        if texts.null_count:
            rows[texts.is_null().to_numpy(zero_copy_only=False)] = -1
        return rows

    def _in_order(self, texts: pa.StringArray) -> np.ndarray:
        """Devices mostly report in the same order in every tick, and comparing costs less than hashing."""
        rows = np.full(len(texts), -1, np.int32)
        rows[:1] = self._probe(texts[:1], insert=False)
        done = _follow(self._successors, _buffers(self._texts), _buffers(texts), rows)
        if len(missed := np.flatnonzero(rows[:done] < 0)):
            rows[missed] = self._probe(texts.take(missed), insert=False)
            self._successors[rows[missed - 1]] = rows[missed]
            self._successors[rows[missed]] = rows.take(missed + 1, mode="clip")
        rest = rows[done - 1 :]
        rest[1:] = self._probe(texts[done:], insert=False)
        self._successors[rest[:-1]] = rest[1:]
        return rows

    def _probe(self, texts: pa.StringArray, insert: bool) -> np.ndarray:
        rows = np.empty(len(texts), np.int32)
        if len(texts):
            _probe(self._slots, _buffers(self._texts), _buffers(texts), insert, rows)
        return rows


def _buffers(texts: pa.StringArray) -> tuple[np.ndarray, np.ndarray]:
    _, offset_buffer, letter_buffer = texts.buffers()
    offsets = np.frombuffer(offset_buffer, np.int32, len(texts) + 1, 4 * texts.offset)
    letters = np.frombuffer(letter_buffer or b"", np.uint8)
    # Some Arrow buffers are writable, and numba would compile again for those.
    offsets.flags.writeable = letters.flags.writeable = False
    return offsets, letters


@kernel
def _follow(successors: Array, known: tuple[Array, Array], texts: tuple[Array, Array], rows: Array) -> int:
    """Fills in the rows, after the first, that equal a guess. Returns how far it came."""
    (known_offsets, known_letters), (offsets, letters) = known, texts
    last, lost = rows[0], 0
    for text in range(1, len(rows)):
        row, start, length = last, offsets[text], offsets[text + 1] - offsets[text]
        lost += 1
        for _ in range(_MOST_SKIPPED):
            row = successors[row]
            if row >= 0 and known_offsets[row + 1] - known_offsets[row] == length:
                known_start, same = known_offsets[row], 0
                while same < length and known_letters[known_start + same] == letters[start + same]:
                    same += 1
                if same == length:
                    rows[text], last, lost = row, row, 0
                    break
        if lost > _MOST_LOST:
            return text
    return len(rows)


@kernel
def _probe(slots: Array, known: tuple[Array, Array], texts: tuple[Array, Array], insert: bool, rows: Array) -> int:
    (known_offsets, known_letters), (offsets, letters) = known, texts
    mask, total = len(slots) - 1, 0
    # Hashing first leaves the second loop short enough for its cache misses to overlap.
    for text in range(len(rows)):
        code = np.uint64(0xCBF29CE484222325)  # FNV-1a, with a last multiplication to mix the high bits.
        for place in range(offsets[text], offsets[text + 1]):
            code = (code ^ np.uint64(letters[place])) * np.uint64(0x100000001B3)
        code = (code ^ code >> np.uint64(32)) * np.uint64(0x9E3779B97F4A7C15)
        rows[text] = np.int64(code >> np.uint64(33)) & mask
    # So does each of these loops, which only bring what the last one will need into the cache.
    for first in range(0, len(rows), _AHEAD):
        last, warmth = min(first + _AHEAD, len(rows)), 0
        if len(slots) > _FITS_THE_CACHE:
            for text in range(first, last):
                warmth += slots[rows[text]]
            for text in range(first, last):
                warmth += known_offsets[max(slots[rows[text]], 0)]
            for text in range(first, last):
                warmth += known_letters[min(known_offsets[max(slots[rows[text]], 0)], len(known_letters) - 1)]
        for text in range(first, last):
            slot, start, length = np.int64(rows[text]), offsets[text], offsets[text + 1] - offsets[text]
            while slots[slot] >= 0:
                row = slots[slot]
                known_start = known_offsets[row]
                if known_offsets[row + 1] - known_start == length:
                    same = 0
                    while same < length and known_letters[known_start + same] == letters[start + same]:
                        same += 1
                    if same == length:
                        break
                slot = (slot + 1) & mask
            if insert:
                slots[slot] = text
            rows[text] = slots[slot]
        total += warmth
    # Or the compiler would drop those loops.
    return total
