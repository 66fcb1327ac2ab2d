"""Keys for the tiles that bytewax spreads evenly over its workers.

It gives a key to the worker numbered SipHash-1-3(key) modulo the number of workers. State is stored under the key, so
the key may not depend on that number. Tile k has the first name whose hash is k modulo _SIZES, and so lands on worker
k modulo any number that divides _SIZES. Other numbers of workers get a random spread.
"""

from functools import cache

import numpy as np
from numpy.typing import NDArray

from ..names import FLEET

# 1 to 10, 12, 14, 15, 16, 18, 20, 21, 24, 28, 30, 32 and more divide it.
_SIZES = 10_080
_AT_ONCE = 1 << 15


def shard_keys(count: int) -> list[str]:
    """A lone shard is on the worker of the steps that see the whole fleet, so nothing is pickled on its way."""
    return tile_keys(count) if count > 1 else [FLEET]


@cache
def tile_keys(count: int) -> list[str]:
    """Stored state is found by these, so they may never change."""
    found: dict[int, str] = {}
    numbers = np.arange(_AT_ONCE, dtype=np.uint64)
    while len(found) < count:
        # Seven digits and the 0xff that ends a string fill one block of the hash.
        blocks = sum((numbers // 10 ** (6 - place) % 10 + 48) << 8 * place for place in range(7)) | np.uint64(255 << 56)
        tiles = _siphash(np.asarray(blocks)) % _SIZES
        for tile, number in zip(tiles[tiles < count].tolist(), numbers[tiles < count].tolist(), strict=True):
            found.setdefault(tile, f"{number:07d}")
        numbers += _AT_ONCE
    return [found[tile] for tile in range(count)]


def _siphash(blocks: NDArray[np.uint64]) -> NDArray[np.uint64]:
    """Of messages of eight bytes, with a key of zero."""
    words = b"somepseu", b"dorandom", b"lygenera", b"tedbytes"
    v: list[np.ndarray] = [np.full_like(blocks, int.from_bytes(word)) for word in words]

    def turn(word: int, bits: int) -> None:
        v[word] = v[word] << bits | v[word] >> 64 - bits

    def mix() -> None:
        for onto, word, bits, half_turn in (0, 1, 13, True), (2, 3, 16, False), (0, 3, 21, False), (2, 1, 17, True):
            v[onto] += v[word]
            turn(word, bits)
            v[word] ^= v[onto]
            if half_turn:
                turn(onto, 32)

    for block in blocks, np.uint64(8 << 56):
        v[3] ^= block
        mix()
        v[0] ^= block
    v[2] ^= 255
    for _ in range(3):
        mix()
    return np.bitwise_xor.reduce(v)
