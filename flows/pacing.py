"""Decides, from what the sink has seen, when sources pause and when the flow ends."""

from ..schemas.times import micros
from .member import Member
from .status import Status

_BUFFERED_READINGS = 200_000
_BUFFERED_TICKS = 1_000


def pace_replay(member: Member, status: Status) -> None:
    if status.complete:
        status.progress.finished = True
        member.signals.stop()


def pace_stream(member: Member, status: Status) -> None:
    """Without this, partitions of different density drift apart in a backlog, and open ticks fill the memory."""
    if status.complete:
        member.signals.stop()
    clock, closing = status.clock, status.closing
    if clock is None or closing is None:
        return
    paused: frozenset[int] = frozenset()
    if closing.open_readings > _BUFFERED_READINGS or closing.open_ticks > _BUFFERED_TICKS:
        if closing.behind:
            paused = frozenset(clock.offsets)
        elif clock.awaited is not None:
            horizon = clock.awaited + micros(member.settings.tick)
            paused = frozenset(partition for partition, time in clock.allowed.items() if time > horizon)
    member.signals.pause(paused)
