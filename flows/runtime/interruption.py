"""SIGTERM and SIGINT as a request to stop. Light to import, so that it can be in place before anything slow."""

import signal
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager

_SECONDS_TO_STOP = 5


class Interruption:
    """Whether, and when, the operator asked for a stop."""

    def __init__(self) -> None:
        self._asked_at: float | None = None

    def __bool__(self) -> bool:
        return self._asked_at is not None

    def ask(self) -> None:
        self._asked_at = self._asked_at or time.monotonic()

    @property
    def overdue(self) -> bool:
        return self._asked_at is not None and time.monotonic() - self._asked_at > _SECONDS_TO_STOP


@contextmanager
def interruptible() -> Iterator[Interruption]:
    interruption = Interruption()
    numbers = (signal.SIGTERM, signal.SIGINT) if threading.current_thread() is threading.main_thread() else ()
    before = {number: signal.signal(number, lambda *_: interruption.ask()) for number in numbers}
    try:
        yield interruption
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)
