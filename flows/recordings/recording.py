"""What a replay asks of its input."""

import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any, Protocol, TypeVar

from ...schemas.errors import SpacefluidError
from ...schemas.words import Report
from ..cluster.context import ProcessContext
from ..runtime.background import all_done
from ..runtime.interruption import Interruption

INTERRUPTED = "The replay was interrupted; the same command goes on from where it stopped."

Result = TypeVar("Result")


class Fence:
    """A replay that fails abandons its background work, which must then write no more to the folder."""

    def __init__(self) -> None:
        self._lock, self._is_closed = threading.Lock(), False

    @contextmanager
    def writing(self) -> Iterator[None]:
        with self._lock:
            if self._is_closed:
                raise SpacefluidError(INTERRUPTED)
            yield

    def close(self) -> None:
        """Waits for a write that has begun."""
        self._is_closed = True
        with self._lock:
            pass


@dataclass(frozen=True)
class Watcher:
    """Tells of the work before a replay's flow starts, and heeds a stop meanwhile."""

    interruption: Interruption
    report: Report
    # Raises what made another process fail.
    check: Callable[[], None] = lambda: None
    fence: Fence = field(default_factory=Fence)

    def awaited(self, future: Future[Result]) -> Result:
        if not all_done(self.interruption, future):
            raise SpacefluidError(INTERRUPTED)
        return future.result()

    def heed(self) -> None:
        if self.interruption:
            raise SpacefluidError(INTERRUPTED)
        self.check()

    def on_progress(self, share: float) -> None:
        self.heed()
        self.report("Reading", share, 1)


class Recording(Protocol):
    def describe(self) -> dict[str, Any]:
        """What the manifest keeps, to tell this input from any other: `kind`, `readings`, `devices` and `links`."""
        ...

    def prepare(self, signals: Sequence[ProcessContext], watcher: Watcher) -> None:
        """Fill each signal's spool, and store its fleet."""
