"""Positions for a fleet that has links but no coordinates.

Each island is drawn by pivot MDS (Brandes and Pich, 2006), which keeps hop counts as distances and costs a few
breadth-first searches. Devices that it puts on top of each other are then eased apart, and islands are set in rows.
"""

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components, dijkstra
from scipy.spatial import KDTree

_PIVOTS = 24
_EASING_STEPS = 30
_ROOM = 0.5
_ISLAND_GAP = 6.0


def lay_out(count: int, links: np.ndarray) -> np.ndarray:
    """A link comes out about one unit long."""
    points = np.zeros((count, 2))
    if not count:
        return points
    graph = csr_array((np.ones(len(links)), (links[:, 0], links[:, 1])), shape=(count, count))
    _, island_of = connected_components(graph, directed=False)
    islands = np.split(np.argsort(island_of, kind="stable"), np.cumsum(np.bincount(island_of))[:-1])
    islands.sort(key=len, reverse=True)
    shapes = [_draw(graph[members][:, members]) if len(members) > 1 else np.zeros((1, 2)) for members in islands]
    sizes = np.array([shape.max(axis=0) + _ISLAND_GAP for shape in shapes])
    row_width = max(sizes[:, 0].max(), np.sqrt(1.6 * sizes.prod(axis=1).sum()))
    left = top = row_height = 0.0
    for members, shape, (width, height) in zip(islands, shapes, sizes, strict=True):
        if left + width > row_width:
            left, top, row_height = 0.0, top - row_height, 0.0
        points[members] = shape + np.array([left, top - height])
        left, row_height = left + width, max(row_height, height)
    return points


def _draw(graph: csr_array) -> np.ndarray:
    hops = [dijkstra(graph, directed=False, indices=0, unweighted=True)]
    nearest = hops[0]
    while len(hops) < _PIVOTS and nearest.max() > 0:
        hops.append(dijkstra(graph, directed=False, indices=int(nearest.argmax()), unweighted=True))
        nearest = np.minimum(nearest, hops[-1])
    squares = np.column_stack(hops) ** 2
    centred = squares - squares.mean(axis=0) - squares.mean(axis=1, keepdims=True) + squares.mean()
    axes, weights, _ = np.linalg.svd(centred, full_matrices=False)
    points = axes[:, :2] * np.sqrt(weights[:2])
    a, b = graph.nonzero()
    points /= np.linalg.norm(points[a] - points[b], axis=1).mean() or 1
    points = _ease(points)
    return points - points.min(axis=0)


def _ease(points: np.ndarray) -> np.ndarray:
    points = points + np.random.default_rng(0).normal(scale=0.02, size=points.shape)
    for _ in range(_EASING_STEPS):
        distance, other = map(np.asarray, KDTree(points).query(points, k=min(len(points), 5)))
        # The nearest is the device itself, which pushes nowhere.
        push = np.clip(_ROOM - distance, 0, None) / np.maximum(distance, 1e-9)
        points = points + 0.4 * ((points[:, None] - points[other]) * push[..., None]).sum(axis=1)
    return points
