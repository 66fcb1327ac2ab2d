"""What a map or a grid of a fleet should cover."""

import numpy as np

_STRAY_SHARE = 0.05


def bulk(points: np.ndarray) -> np.ndarray:
    """The points without their strays: those more than half a fleet away from its inner part."""
    trimmed = max(int(len(points) * _STRAY_SHARE), 1 if len(points) >= 8 else 0)
    ordered = np.sort(points, axis=0)
    low, high = ordered[trimmed], ordered[-1 - trimmed]
    margin = (high - low).max() / 2
    return points[((points >= low - margin) & (points <= high + margin)).all(axis=1)] if margin else points


def unwrap(longitudes: np.ndarray) -> np.ndarray:
    """Cut the globe in the widest gap between devices."""
    longitudes = (longitudes + 180) % 360 - 180
    ordered = np.sort(longitudes[np.isfinite(longitudes)])
    gaps = np.diff(ordered, append=ordered[0] + 360)
    # A fleet all round the globe keeps the familiar cut.
    if gaps.max() <= gaps[-1] + 30:
        return longitudes
    shifted = np.where(longitudes <= ordered[gaps.argmax()], longitudes + 360, longitudes)
    return shifted - 360 if np.nanmedian(shifted) > 180 else shifted
