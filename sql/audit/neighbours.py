"""The promise that devices which move are linked to their nearest live neighbours, at their stored places."""

import numpy as np
from numpy.typing import NDArray
from scipy.spatial import KDTree

from ..rule import StoredRule
from .fleet import FleetState
from .span import Span


def check_neighbours(span: Span, rule: StoredRule) -> None:
    """Which of equally near devices is chosen is not audited, nor the links that --connect adds."""
    misplaced = np.zeros(len(span.members), bool)
    for member_at, fleet in zip(span.member_at[:, :-1], span.fleets, strict=True):
        live = member_at >= 0
        misplaced[member_at[live]] = _misplaced(fleet, live, rule)[live]
    span.members.report("links", misplaced, lambda _: "its links are not those of its place and the live devices'.")


def _misplaced(fleet: FleetState, live: NDArray[np.bool_], rule: StoredRule) -> NDArray[np.bool_]:
    points = _points(fleet)
    placed = live & np.isfinite(points).all(axis=1)
    broken, wanted = live & ~placed, min(rule.neighbours, int(placed.sum()) - 1)
    if wanted < 1:
        return broken
    # A device that is not live reaches nobody.
    reach = np.full(len(live), -np.inf)
    distances = np.asarray(KDTree(points[placed]).query(points[placed], wanted + 1)[0])
    reach[placed] = distances[:, -1] * (1 + 1e-9) + 1e-13
    ends = np.stack([fleet.a, fleet.b])
    within = np.linalg.norm(points[fleet.a] - points[fleet.b], axis=1) <= reach[ends]
    if not rule.connect:
        broken[ends[:, ~(within.any(axis=0) & live[ends].all(axis=0))]] = True
    if rule.max_range is None and rule.barrier is None:
        broken |= np.bincount(ends[within], minlength=len(live)) < wanted
    return broken


def _points(fleet: FleetState) -> NDArray[np.float64]:
    """On the globe, chords rank neighbours as arcs do."""
    lat, lon = np.radians(fleet.coordinates[:, :2].T)
    if np.isnan(lat).all():
        return fleet.coordinates[:, 2:]
    return np.column_stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)])
