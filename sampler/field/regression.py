"""What a device would have read, from how it has followed its neighbours, and from its own readings around a gap.

Arrays have a row for each device and a column for each tick, with NaN where there is no reading.
"""

import numpy as np

from .frames import median
from .lingering import bridge

# As a share of a neighbour's variance. Weights shrink towards the neighbours' mean, by more in a short series.
_RIDGE, _RIDGE_READINGS = 0.015, 2
_GUESSES, _DAMPING = 4, 0.6
_WILD_NEIGHBOUR, _WILD_RESIDUAL = 8, 3


def predict(own: np.ndarray, around: np.ndarray, steps: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Estimates and their variances, for the gaps of `own`.

    `around` has an axis more, of each device's neighbours, whose series are centred. It may have none.
    """
    known = ~np.isnan(own)
    count, level = known.sum(axis=1, keepdims=True), median(own)[:, None]
    own = own - level
    fitted, doubt, unrest = _follow(own, around) if around.shape[2] else (0.0, 0.0, 1.0)
    residuals = own - fitted
    limit = _WILD_RESIDUAL * _high(np.abs(residuals))
    residuals = np.clip(residuals, -limit, limit)
    shift = np.nansum(residuals, axis=1, keepdims=True) / count
    residuals -= shift
    # The fit has seen these very readings, so they are closer to it than others will be.
    variance = np.nansum(residuals**2, axis=1, keepdims=True) / count * (1 + around.shape[2] / count)
    expected, left = bridge(residuals, steps)
    return level + fitted + shift + expected, variance * left * unrest + doubt


def _follow(own: np.ndarray, around: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The ridge regression's values, the variance that missing neighbours add, and how restless each tick is."""
    absent, middle = np.isnan(around), np.nan_to_num(median(around))[..., None]
    gaps = np.where(absent, 0.0, around - middle)
    present = (~absent).sum(axis=2)
    # A missing neighbour counts as the others' median, and a wild one is drawn in towards it.
    scatter = np.nan_to_num(median(np.abs(around - middle)))
    usual = np.nan_to_num(_high(np.where(present > 1, scatter, np.nan)))
    limit = _WILD_NEIGHBOUR * (scatter + usual)[..., None]
    gaps = np.clip(gaps, -limit, limit)
    series, width = gaps + middle, around.shape[2]

    usable = ~np.isnan(own) & (present > 0)
    count = usable.sum(axis=1)
    rest = np.where(usable, own - series.mean(axis=2), 0.0)
    weights, residuals = usable.astype(np.float64), rest
    fitted = shares = centred = gram = rest
    # Reweighting brings least squares close to least absolute errors, on which a spike has little hold.
    for strictness in (4.0, 1.0):
        size = strictness * np.nan_to_num(median(np.where(usable, np.abs(residuals), np.nan)))[:, None]
        weights = usable / np.maximum(np.divide(np.abs(residuals), size, out=np.ones_like(rest), where=size > 0), 1)
        weights /= np.maximum(weights.sum(axis=1, keepdims=True), 1e-300)
        centred = series - weights[:, None] @ series
        offset = (weights * rest).sum(axis=1, keepdims=True)
        weighted = (centred * weights[..., None]).transpose(0, 2, 1)
        gram = weighted @ centred
        variance = np.trace(gram, axis1=1, axis2=2) / width
        ridge = variance * (_RIDGE + _RIDGE_READINGS / np.maximum(count, 1))
        gram += np.where(ridge > 0, ridge, 1.0)[:, None, None] * np.eye(width)
        shares = np.linalg.solve(gram, weighted @ (rest - offset)[..., None])
        fitted = offset + (centred @ shares)[..., 0]
        residuals = rest - fitted

    # The neighbours' covariances tell better than their median what a missing one read. Damped Jacobi steps get near.
    precision, guessed = np.linalg.inv(gram), centred.copy()
    precision *= _DAMPING / np.diagonal(precision, axis1=1, axis2=2)[:, None]
    for _ in range(_GUESSES):
        guessed -= absent * (guessed @ precision)
    fitted = fitted + ((guessed - centred) @ (shares + 1 / width))[..., 0]

    shares, squares = shares + 1 / width, gaps**2
    counts = np.maximum((~absent).sum(axis=1), 1)[..., None]
    noise, unexplained = (
        (each * ~absent).sum(axis=1)[..., None] / counts for each in (squares, (guessed @ precision) ** 2)
    )
    lacking = absent.astype(np.float64)
    doubt = (lacking @ (shares**2 * unexplained))[..., 0]
    doubt += (lacking @ shares)[..., 0] ** 2 * noise.mean(axis=1) / np.maximum(present, 1)
    unrest = squares.sum(axis=2) / np.maximum(present, 1)
    usual = unrest.mean(axis=1, keepdims=True)
    unrest = (1 + np.divide(unrest, usual, out=np.ones_like(unrest), where=usual > 0)) / 2
    return np.where(present > 0, fitted + series.mean(axis=2), np.nan), doubt, unrest


def _high(rows: np.ndarray) -> np.ndarray:
    """The 98th percentile of each row, without its NaNs, as a column. Where that is 0, the greatest."""
    ordered, last = np.sort(rows, axis=1), np.maximum((~np.isnan(rows)).sum(axis=1, keepdims=True) - 1, 0)
    high = np.take_along_axis(ordered, (0.98 * last).astype(int), axis=1)
    return np.where(high > 0, high, np.take_along_axis(ordered, last, axis=1))
