"""Floats as small integers, without loss, and the rounding that makes those integers fewer."""

from decimal import Decimal

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

Floats = NDArray[np.float64]

# A number is (whole * base + rest) / scale, or else `value`. `base` and `scale` are the same throughout a file.
NUMBER = {"whole": pa.int64(), "rest": pa.int32(), "base": pa.int64(), "scale": pa.int64(), "value": pa.float64()}

_MOST_DECIMALS = 9
_EXACT = 2.0**52
_TRIED = 1 << 15
_BITS_OF_A_FLOAT = 56


def split(values: Floats) -> dict[str, pa.Array]:
    """The columns of NUMBER.

    A reading's whole part follows the signal, and its decimals do not, so they mostly compress better apart.
    """
    tried = values[:: len(values) // _TRIED + 1]

    def bits(decimals: int) -> int:
        return int(np.where(_scaled(tried, 10**decimals)[1], decimals, _BITS_OF_A_FLOAT).sum())

    scale = 10 ** min(range(_MOST_DECIMALS + 1), key=bits)
    scaled, fits = _scaled(values, scale)
    base = min(int(np.gcd.reduce(scaled)) or 1, scale, key=lambda base: _size(np.divmod(scaled[:_TRIED], base)))
    whole, rest = np.divmod(scaled, base)
    return {
        "whole": pa.array(whole, mask=~fits),
        "rest": pa.array(rest.astype(np.int32), mask=~fits),
        "base": pa.repeat(base, len(values)),
        "scale": pa.repeat(scale, len(values)),
        "value": pa.array(values, mask=fits),
    }


def joined(rows: pa.Table) -> Floats:
    """The numbers that `split` was given."""
    whole, base, rest, scale = (rows[name].fill_null(1).to_numpy() for name in ("whole", "base", "rest", "scale"))
    return np.where(rows["value"].is_valid().to_numpy(), rows["value"].to_numpy(), (whole * base + rest) / scale)


def rounded(values: Floats, most: float) -> Floats:
    """To the nearest multiple of twice `most`, with ties to even, so that none changes its sign.

    A value stays as it is where floats cannot come within `most` of it that way.
    """
    # In decimal, so that three steps of 0.1 are 0.3.
    step, scale = (2 * Decimal(repr(most))).as_integer_ratio()
    if max(step, scale) > _EXACT:
        step, scale = 2 * most, 1
    with np.errstate(all="ignore"):
        near = np.rint(values * scale / step) * step / scale + 0.0
        # A tie may miss by the last bit of a float, and is no reason to keep all the reading's digits.
        return np.where(np.abs(near - values) <= most * (1 + 1e-9), near, values)


def _scaled(values: Floats, scale: int) -> tuple[NDArray[np.int64], NDArray[np.bool_]]:
    """The integers, with 0 where none gives the very same bits back, and where one does."""
    with np.errstate(all="ignore"):
        near = np.rint(values * scale)
        scaled = np.where(np.abs(near) < _EXACT, near, 0).astype(np.int64)
    fits = (scaled / scale).view(np.int64) == values.view(np.int64)
    return np.where(fits, scaled, 0), fits


def _size(columns: tuple[np.ndarray, ...]) -> int:
    planes = (plane for column in columns for plane in column.view(np.uint8).reshape(-1, 8).T)
    return sum(pa.compress(plane.tobytes(), "zstd").size for plane in planes)
