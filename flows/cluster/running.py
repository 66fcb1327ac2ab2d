"""Runs one process's share of a flow: it answers the roll call, and heeds stops and the others' troubles."""

import logging
from collections.abc import Callable
from datetime import timedelta
from functools import partial

from bytewax.dataflow import Dataflow

from ..runtime.execution import Place, run_flow
from ..runtime.interruption import Interruption
from .causes import explained
from .context import ProcessContext
from .roll_call import PeerLost

# A snapshot's cost grows with the fleet, so big fleets take them less often.
_DEVICES_PER_SECOND = 250_000

_log = logging.getLogger(__name__)


def snapshot_interval(process: ProcessContext, usual: float) -> timedelta:
    given = [member.plan.fleet.given.directory for member in process.members]
    devices = sum(len(fleets[fleets.newest()].slots) for fleets in given)
    return process.settings.snapshot_interval or timedelta(seconds=max(usual, devices / _DEVICES_PER_SECOND))


def execute(
    flow: Dataflow,
    process: ProcessContext,
    interval: timedelta,
    interruption: Interruption,
    meanwhile: Callable[[], None],
) -> bool:
    """True if the flow ended normally, so that its last epoch is durable."""

    def goes_on() -> bool:
        if interruption:
            process.control.stop()
        meanwhile()
        return not process.control.is_stopping()

    def look() -> None:
        if interruption:
            process.control.stop()
            if process.is_first and any(member.status.now.groups_written is None for member in process.members):
                # Nothing has begun, and the others may never join.
                raise PeerLost
        _note_troubles(process)
        if not process.complete:
            process.roll_call.check()
        meanwhile()

    # Other processes offer bytewax a folder with no store in it, so it sends their snapshots to the first.
    recovery = process.folder.state / "recovery" if process.is_first else process.control_folder
    place, explain = Place(process.number, process.addresses, process.settings.workers), partial(explained, process)
    with process.roll_call.attending(process.clock.trouble):
        try:
            is_whole = process.roll_call.gather(goes_on)
            return is_whole and run_flow(flow, place, recovery, interval, interruption, look, explain)
        except PeerLost:
            if interruption or (process.control.is_stopping() and not process.complete):
                return False
            raise


def _note_troubles(process: ProcessContext) -> None:
    before = process.troubles
    process.troubles = [*filter(None, [process.clock.trouble()]), *process.roll_call.problems()]
    for trouble in process.troubles:
        if trouble not in before:
            _log.warning("The flow is held up: %s.", trouble)
    if before and not process.troubles:
        _log.info("The flow goes on.")
