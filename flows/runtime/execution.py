"""Runs a dataflow on a thread, so that the main one stays free for signals, progress and failures.

The design is crash-only: every state is recovered from the last durable epoch, so whatever cannot stop cleanly in time
is abandoned, and the process exits.
"""

import gc
import os
import sys
import threading
from collections.abc import Callable
from datetime import timedelta
from pathlib import Path
from typing import NamedTuple

from bytewax.dataflow import Dataflow
from bytewax.recovery import RecoveryConfig
from bytewax.run import cli_main  # pyright: ignore[reportPrivateImportUsage]

from ...schemas.errors import SpacefluidError
from .failures import failures, workers_abandoned
from .interruption import Interruption
from .native_output import native_output, text_of
from .recovery import prepare_store


class Place(NamedTuple):
    """Of this process among all. A lone one needs no addresses."""

    number: int
    addresses: tuple[str, ...]
    workers: int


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


def run_flow(
    flow: Dataflow,
    place: Place,
    recovery: Path,
    interval: timedelta,
    interruption: Interruption,
    meanwhile: Callable[[], None],
    explain: Callable[[str], SpacefluidError],
) -> bool:
    """`explain` takes what bytewax said as it failed."""
    # Kafka clients run Python on other threads, and at the default of 5 ms each step would wait that long for its turn.
    sys.setswitchinterval(0.001)
    # Steps make many short-lived objects and hardly any cycles, so collections find little.
    gc.set_threshold(50_000)
    # bytewax's own web server listens on every interface.
    os.environ.pop("BYTEWAX_DATAFLOW_API_ENABLED", None)
    os.environ["RUST_BACKTRACE"] = "0"

    with native_output() as output:

        def work() -> None:
            try:
                if place.number == 0:
                    prepare_store(recovery)
                cli_main(
                    flow,
                    workers_per_process=place.workers,
                    process_id=place.number if place.addresses[1:] else None,
                    addresses=list(place.addresses) if place.addresses[1:] else None,
                    epoch_interval=interval,
                    recovery_config=RecoveryConfig(recovery.absolute()),
                )
            except BaseException as error:
                workers_abandoned.set()
                is_ours = isinstance(error, SpacefluidError | OSError)
                failures.put(error if is_ours else explain(f"{error}\n{text_of(output)}"))

        def look_for_panic() -> None:
            # With several workers, a panic in one can leave the others waiting for ever.
            if os.fstat(output.fileno()).st_size and "panicked" in text_of(output):
                thread.join(1)
                raise explain(text_of(output))
            meanwhile()

        thread = threading.Thread(target=work, name="spacefluid-flow", daemon=True)
        thread.start()
        return wait_for(thread, interruption, look_for_panic)
