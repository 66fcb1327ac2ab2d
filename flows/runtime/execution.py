"""Runs a dataflow on a thread, so that the main one stays free for signals, progress and failures.

The design is crash-only: every state is recovered from the last durable epoch, so whatever cannot stop cleanly in time
is abandoned, and the process exits.
"""

import faulthandler
import gc
import logging
import os
import re
import sys
import tempfile
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from datetime import timedelta
from typing import IO

from bytewax.dataflow import Dataflow
from bytewax.recovery import RecoveryConfig
from bytewax.run import cli_main  # pyright: ignore[reportPrivateImportUsage]

from ...schemas.errors import SpacefluidError
from ..cluster.context import ProcessContext
from ..cluster.roll_call import PeerLost
from .failures import failures, workers_abandoned
from .interruption import Interruption
from .recovery import can_grow, prepare_store

# A snapshot's cost grows with the fleet, so big fleets take them less often.
_DEVICES_PER_SECOND = 250_000

_log = logging.getLogger(__name__)


def snapshot_interval(process: ProcessContext, usual: float) -> timedelta:
    given = [member.given_fleets.directory for member in process.members]
    devices = sum(len(fleets[fleets.newest()].slots) for fleets in given)
    return process.settings.snapshot_interval or timedelta(seconds=max(usual, devices / _DEVICES_PER_SECOND))


def wait_for(thread: threading.Thread, interruption: Interruption, meanwhile: Callable[[], None]) -> bool:
    """Raises what any step raised. False if a stop was asked for and the thread did not end in time."""
    while True:
        thread.join(0.05)
        ended = not thread.is_alive()
        if not failures.empty():
            raise failures.get()
        if ended or interruption.overdue:
            return ended
        meanwhile()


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
        return not process.control.stopping

    with process.roll_call.attending(process.clock.trouble):
        try:
            return process.roll_call.gather(goes_on) and _execute(flow, process, interval, interruption, meanwhile)
        except PeerLost:
            if interruption or (process.control.stopping and not process.complete):
                return False
            raise


def _execute(
    flow: Dataflow,
    process: ProcessContext,
    interval: timedelta,
    interruption: Interruption,
    meanwhile: Callable[[], None],
) -> bool:
    # Kafka clients run Python on other threads, and at the default of 5 ms each step would wait that long for its turn.
    sys.setswitchinterval(0.001)
    # Steps make many short-lived objects and hardly any cycles, so collections find little.
    gc.set_threshold(50_000)
    # bytewax's own web server listens on every interface.
    os.environ.pop("BYTEWAX_DATAFLOW_API_ENABLED", None)
    os.environ["RUST_BACKTRACE"] = "0"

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
    with _native_output() as output:

        def work() -> None:
            try:
                if process.is_first:
                    prepare_store(recovery)
                cli_main(
                    flow,
                    workers_per_process=process.settings.workers,
                    process_id=process.number if process.processes > 1 else None,
                    addresses=list(process.addresses) if process.processes > 1 else None,
                    epoch_interval=interval,
                    recovery_config=RecoveryConfig(recovery.absolute()),
                )
            except BaseException as error:
                workers_abandoned.set()
                is_ours = isinstance(error, SpacefluidError | OSError)
                failures.put(error if is_ours else _explained(process, f"{error}\n{_read(output)}"))

        def look_for_panic() -> None:
            # With several workers, a panic in one can leave the others waiting for ever.
            if os.fstat(output.fileno()).st_size and "panicked" in _read(output):
                thread.join(1)
                raise _explained(process, _read(output))
            look()

        thread = threading.Thread(target=work, name="spacefluid-flow", daemon=True)
        thread.start()
        return wait_for(thread, interruption, look_for_panic)


def _note_troubles(process: ProcessContext) -> None:
    before = process.troubles
    process.troubles = [*filter(None, [process.clock.trouble()]), *process.roll_call.problems()]
    for trouble in process.troubles:
        if trouble not in before:
            _log.warning("The flow is held up: %s.", trouble)
    if before and not process.troubles:
        _log.info("The flow goes on.")


def _explained(process: ProcessContext, text: str) -> SpacefluidError:
    if re.search("DiskFull|disk is full|No space left|SystemIoFailure|disk I/O error", text) or (
        # With several workers, bytewax does not say what failed.
        process.is_first and not can_grow(process.folder.state / "recovery")
    ):
        return SpacefluidError(
            f"The recovery state in {process.folder.state} cannot be written; the disk is full or failing. "
            "Nothing is lost: free some space and start again."
        )
    if process.processes > 1 and re.search("AddrInUse|already in use|Cannot assign requested", text):
        return SpacefluidError(f"This process cannot listen on {process.addresses[process.number]}; check --addresses.")
    if lost := process.roll_call.loss():
        return lost
    if process.processes > 1 and re.search("handshake|fill whole buffer", text):
        return SpacefluidError(
            f"Something other than the cluster connected to {process.addresses[process.number]} just as it formed. "
            "Nothing is lost: start again, and send probes to /healthz."
        )
    if process.processes > 1 and re.search(
        "communication|PoisonError|poisoned|Clean shutdown|Broken pipe|reset|thread panic", text
    ):
        return PeerLost(
            "The connection to another process of the cluster broke. Nothing is lost: start them all again."
        )
    return SpacefluidError(f"bytewax failed: {text.strip()[-2000:]}")


def _read(output: IO[bytes]) -> str:
    return os.pread(output.fileno(), 1 << 20, 0).decode(errors="replace")


@contextmanager
def _native_output() -> Iterator[IO[bytes]]:
    """Collect what bytewax's Rust prints, which would break JSON logs and bury our one line. Python's output stays."""
    with tempfile.TemporaryFile() as output:
        streams = sys.stdout, sys.stderr
        for stream in streams:
            stream.flush()
        saved = os.dup(1), os.dup(2)
        with open(saved[0], "w", closefd=False) as stdout, open(saved[1], "w", 1, closefd=False) as stderr:
            # A stream that somebody has already replaced, as a progress bar does, is left to them.
            sys.stdout = stdout if sys.stdout is sys.__stdout__ else sys.stdout
            sys.stderr = stderr if sys.stderr is sys.__stderr__ else sys.stderr
            # A crash in native code must not be silent.
            faulthandler.enable(saved[1])
            os.dup2(output.fileno(), 1)
            os.dup2(output.fileno(), 2)
            try:
                yield output
            finally:
                sys.stdout, sys.stderr = streams
                for descriptor, copy in enumerate(saved, 1):
                    os.dup2(copy, descriptor)
                faulthandler.enable(2)
        for copy in saved:
            os.close(copy)
