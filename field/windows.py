"""Cuts a history into windows, each of which is read and learned from on its own. That bounds the memory.

Which window answers for a tick depends on the history alone. So a tick's estimates are the same whatever span is asked
for, in a command and on any page of the API.
"""

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from ..sampler.field.frames import Frames, Scale
from ..sampler.field.gaps import Gaps
from ..sampler.field.surface import Surface, learn_surface
from .reading import Fleet

_CELLS, _LEAST_TICKS, _MOST_TICKS = 2_000_000, 96, 4096


class Window:
    def __init__(self, ticks: np.ndarray, frames: Frames, fleet: Fleet, scale: Scale) -> None:
        self.ticks, self.frames, self.fleet, self.scale = ticks, frames, fleet, scale

    @cached_property
    def gaps(self) -> Gaps:
        return Gaps(self.frames, self.scale, self.fleet.links)

    @cached_property
    def surface(self) -> Surface | None:
        return learn_surface(self.frames, self.scale)


def windows_for(wanted: slice, ticks: int, devices: int) -> Iterator[tuple[slice, slice]]:
    """Each window's ticks in the history, and which of its own are wanted from it.

    A window answers for its middle three quarters, so that it sees both ends of most gaps.
    """
    size = int(np.clip(_CELLS // max(devices, 1), _LEAST_TICKS, _MOST_TICKS))
    margin, first = size // 8, wanted.start
    stride = size - 2 * margin
    while first < wanted.stop:
        start = max(first - margin, 0) // stride * stride
        if start + size >= ticks:
            start, end = max(ticks - size, 0), wanted.stop
        else:
            end = min(start + size - margin, wanted.stop)
        yield slice(start, min(start + size, ticks)), slice(first - start, end - start)
        first = end
