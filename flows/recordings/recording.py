"""What a replay asks of its input."""

from collections.abc import Callable, Iterable
from concurrent.futures import Future
from dataclasses import dataclass
from pathlib import Path
from time import time_ns
from typing import Any, Protocol, TypeVar

import numpy as np
from numpy.typing import NDArray

from ...connectors.files.spool import SpoolWriter
from ...sampler.readings.batches import Decoded
from ...sampler.readings.screening import screen
from ...schemas.errors import SpacefluidError
from ..monitoring.status import Report
from ..runtime.background import all_done
from ..runtime.context import ProcessContext
from ..runtime.interruption import Interruption
from ..steps.file_source import SPOOL

INTERRUPTED = "The replay was interrupted; the same command goes on from where it stopped."

Result = TypeVar("Result")


def awaited(future: Future[Result], interruption: Interruption) -> Result:
    if not all_done(interruption, future):
        raise SpacefluidError(INTERRUPTED)
    return future.result()


@dataclass(frozen=True)
class Preparation:
    """The work before a replay's flow starts."""

    process: ProcessContext
    interruption: Interruption
    report: Report

    @property
    def spool(self) -> Path:
        return self.process.folder.state / SPOOL

    def on_progress(self, share: float) -> None:
        if self.interruption:
            raise SpacefluidError(INTERRUPTED)
        self.report("Reading", share, 1)

    def fill_spool(self, batches: Iterable[Decoded], slots_of: Callable[[Decoded], NDArray[np.int32]]) -> None:
        writer, now, filtered = SpoolWriter(self.spool), time_ns() // 1000, 0
        for decoded in batches:
            screening = screen(decoded, slots := slots_of(decoded), self.process.settings, now)
            writer.add(*screening.admitted(slots))
            writer.add_rejects(screening.rejects())
            filtered += decoded.filtered
        writer.seal(filtered)


class Recording(Protocol):
    def describe(self) -> dict[str, Any]:
        """What the manifest keeps, to tell this input from any other: `kind`, `readings`, `devices` and `links`."""
        ...

    def prepare(self, preparation: Preparation) -> None:
        """Fill the spool, and store the fleet."""
