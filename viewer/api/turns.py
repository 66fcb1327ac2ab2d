"""Lets a service's upkeep have its turn.

Upkeep removes files only while no query holds the folder's lock for readers, and busy clients would between them hold
it for ever. So after a second without a gap, new queries wait until the running ones have ended.
"""

import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager

_BUSY_SECONDS = 1.0
# Upkeep tries for the lock every 20 ms.
_GAP_SECONDS = 0.045
# New queries wait only this long for a slow one, until upkeep has had no turn for `_STARVED_SECONDS`.
_WAIT_SECONDS, _STARVED_SECONDS = 0.3, 60.0


class Turns:
    def __init__(self) -> None:
        self._door, self._changed = threading.Lock(), threading.Condition()
        self._running = 0
        self._idle_since = self._last_gap = self._last_try = 0.0

    @contextmanager
    def query(self) -> Iterator[None]:
        with self._door:
            self._leave_a_gap()
            with self._changed:
                self._running += 1
        try:
            yield
        finally:
            with self._changed:
                self._running -= 1
                self._idle_since = time.monotonic()
                self._changed.notify_all()

    def _leave_a_gap(self) -> None:
        now = time.monotonic()
        with self._changed:
            if not self._running and now - self._idle_since >= _GAP_SECONDS:
                self._last_gap = self._last_try = now
            if now - self._last_try < _BUSY_SECONDS:
                return
            patience = None if now - self._last_gap > _STARVED_SECONDS else _WAIT_SECONDS
            if self._changed.wait_for(lambda: not self._running, patience):
                time.sleep(_GAP_SECONDS)
                self._last_gap = time.monotonic()
            self._last_try = time.monotonic()
