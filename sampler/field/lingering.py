"""What a series of residuals was in its gaps, given that a part of it lingers from tick to tick.

A series is an AR(1) process plus white noise. One Kalman filter runs forwards and one backwards, and in each gap their
two predictions are joined. Variances are in units of the series' own.
"""

import math

import numpy as np

from ..compiled import Array, kernel

_LAGS = np.array([1, 2, 3, 5, 8, 12, 18, 27])
_LIVES = np.geomspace(0.5, 500, 19)
_MOST_SHARE = 0.999


def bridge(residuals: np.ndarray, steps: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For a row for each series, with NaN in its gaps: what is expected there, and the share of variance left."""
    shares, lives = _fit(residuals, steps)
    expected, left = np.empty(residuals.shape), np.empty(residuals.shape)
    _smooth(np.ascontiguousarray(residuals), steps.astype(np.float64), shares, lives, expected, left)
    return expected, left


def _fit(residuals: np.ndarray, steps: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The lingering share of each series' variance, and its life in ticks, which best give its correlations."""
    known = ~np.isnan(residuals)
    plain = np.where(known, residuals, 0.0)
    variances = (plain**2).sum(axis=1) / np.maximum(known.sum(axis=1), 1)
    correlations, weights = np.zeros((2, len(residuals), len(_LAGS)))
    for column, lag in enumerate(_LAGS[len(steps) > _LAGS]):
        pairs = known[:, lag:] & known[:, :-lag] & (steps[lag:] - steps[:-lag] == lag)
        # From differences, which stay small in a smooth series wherever its gaps fall.
        apart = ((plain[:, lag:] - plain[:, :-lag]) ** 2 * pairs).sum(axis=1)
        usual = 2 * variances * pairs.sum(axis=1)
        correlations[:, column] = 1 - np.divide(apart, usual, out=np.ones(len(usual)), where=usual > 0)
        weights[:, column] = pairs.sum(axis=1) / lag / np.maximum(1 - correlations[:, column], 0.01)
    shapes = np.exp(-_LAGS / _LIVES[:, None])
    along, lengths = (weights * correlations) @ shapes.T, weights @ (shapes**2).T
    shares = np.clip(np.divide(along, lengths, out=np.zeros_like(along), where=lengths > 0), 0, _MOST_SHARE)
    best = np.argmax(shares * (2 * along - shares * lengths), axis=1)
    return np.maximum(shares[np.arange(len(best)), best], 1e-6), _LIVES[best]


@kernel
def _smooth(residuals: Array, steps: Array, shares: Array, lives: Array, expected: Array, left: Array) -> None:
    ticks = len(steps)
    for series in range(len(residuals)):
        share, usual_decay = shares[series], math.exp(-1 / lives[series])
        for backwards in range(2):
            mean, variance = 0.0, share
            for number in range(ticks):
                tick = ticks - 1 - number if backwards else number
                if number:
                    step = abs(steps[tick] - steps[tick + 1 if backwards else tick - 1])
                    decay = usual_decay if step == 1 else math.exp(-step / lives[series])
                    mean, variance = mean * decay, share + (variance - share) * decay * decay
                if backwards:
                    # Both predictions hold the prior, which must count once.
                    joined = 1 / (1 / left[series, tick] + 1 / variance - 1 / share)
                    expected[series, tick] = joined * (expected[series, tick] / left[series, tick] + mean / variance)
                    left[series, tick] = joined + 1 - share
                else:
                    expected[series, tick], left[series, tick] = mean, variance
                residual = residuals[series, tick]
                if residual == residual:
                    gain = variance / (variance + 1 - share)
                    mean, variance = mean + gain * (residual - mean), variance * (1 - gain)
