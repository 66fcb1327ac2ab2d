"""Which lines Arrow may parse: those in which each cell is either quoted whole, or has no quote."""

import numpy as np
from numpy.typing import NDArray

from ....sampler.readings.buffers import literal


def regular_line(separator: str) -> str:
    """The definition, as an RE2 pattern."""
    mark = literal(separator.encode())
    cell = rf'(?:"(?:[^"]|"")*"|[^"{mark}]*)'
    return f"{cell}(?:{mark}{cell})*"


def are_all_regular(lines: bytes, separator: str) -> bool:
    """For a whole block, 64 bytes at a time, as in Langdale and Lemire's "Parsing Gigabytes of JSON per Second".

    Quotes open and close in turn. So each that opens must follow the edge of a cell, each that closes must come before
    one, and no line may end between the two. A doubled quote closes and opens again, so a quote counts as an edge.
    """
    data = np.frombuffer(lines, np.uint8)
    quotes, ends, separators = (_bits(data == ord(mark)) for mark in ('"', "\n", separator))
    # Each bit comes to say whether an odd number of quotes lie at or before it: in its word, and then in all.
    inside = quotes.copy()
    for distance in (1, 2, 4, 8, 16, 32):
        inside ^= inside << distance
    inside[1:] ^= -np.bitwise_xor.accumulate(inside >> 63)[:-1]
    edges = quotes | ends | separators
    after_one, before_one = edges << 1, edges >> 1
    after_one[0] |= 1
    after_one[1:] |= edges[:-1] >> 63
    before_one[:-1] |= edges[1:] << 63
    return not ((inside & (ends | (quotes & ~after_one))) | (~inside & quotes & ~before_one)).any()


def _bits(flags: NDArray[np.bool_]) -> NDArray[np.uint64]:
    packed = np.packbits(flags, bitorder="little")
    return np.concatenate([packed, np.zeros(-len(packed) % 8, np.uint8)]).view("<u8")
