"""The three devices that are furthest ahead in time: of a batch, of a whole stream, or of its recent part."""

from functools import reduce

import numpy as np
from numpy.typing import NDArray

NO_TIME = -(2**62)
QUORUM = 3
# In a backlog, a device is taken to have left after this many readings from the others.
ABSENT_AFTER = 10_000

# Up to QUORUM devices, each with its newest time.
Front = dict[int, int]
# A stream's recent part, as spans: each one's first and last mark, and its front. A mark is a wall time or a count.
Window = list[tuple[int, int, Front]]


def front_of(devices: NDArray[np.int32], times: NDArray[np.int64]) -> Front:
    front: Front = {}
    times = times.copy()
    while len(front) < QUORUM and times[row := times.argmax()] != NO_TIME:
        front[int(devices[row])] = int(times[row])
        times[devices == devices[row]] = NO_TIME
    return front


def advancing(front: Front, heard: Front) -> Front:
    """Without repeats from the front's own devices, as one whose clock has stopped sends them."""
    return {device: time for device, time in heard.items() if time > front.get(device, NO_TIME)}


def merged(front: Front, heard: Front) -> Front:
    return dict(sorted((front | advancing(front, heard)).items(), key=lambda item: item[1], reverse=True)[:QUORUM])


def least(front: Front) -> int:
    return min(front.values(), default=NO_TIME)


def extended(window: Window, mark: int, heard: Front, length: int) -> Window:
    """A window that is to cover `length` marks is kept in spans of an eighth of that."""
    if not heard:
        return window
    if window and mark - window[-1][0] < length // 8:
        first, _, front = window[-1]
        return [*window[:-1], (first, mark, merged(front, heard))]
    return [*window, (mark, mark, heard)]


def since(window: Window, mark: int) -> Window:
    return [span for span in window if span[1] > mark]


def front_in(window: Window) -> Front:
    return reduce(merged, (front for _, _, front in window), {})
