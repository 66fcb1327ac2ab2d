"""Decides, from what the sink has seen, when sources pause and when the flow ends."""

from ...sampler.time.grid import TickGrid
from ..status import Status
from .context import ProcessContext
from .control import WHOLE_TOPIC

_BUFFERED_READINGS = 200_000
_BUFFERED_TICKS = 1_000


def pace(process: ProcessContext, status: Status) -> None:
    """Without this, partitions of different density drift apart in a backlog, and open ticks fill the memory."""
    if status.complete and process.complete:
        process.control.stop()
    clock, closing = status.watermark, status.closing
    if clock is None or closing is None:
        return
    paused: frozenset[int] = frozenset()
    if closing.open_readings > _BUFFERED_READINGS or closing.open_ticks > _BUFFERED_TICKS:
        if closing.behind:
            paused = frozenset([*clock.offsets, WHOLE_TOPIC])
        elif clock.awaited is not None:
            horizon = clock.awaited + TickGrid.of(process.settings).longest
            paused = frozenset(partition for partition, time in clock.allowed.items() if time > horizon)
    process.control.pause(paused, process.key)
