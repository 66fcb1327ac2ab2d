"""Empties the lake's queue at an interval, on a thread of its own, so that an outage delays nothing else."""

import logging
import threading
import time
from collections.abc import Callable
from datetime import timedelta

from ...schemas.errors import SpacefluidError
from ..store.folder import Folder
from ..store.parquet import Damaged
from .catalog import Lake, LakeUnavailable
from .queue import LakeQueue

_LONGEST_PAUSE_SECONDS = 30
_TRIES_AT_THE_END = 3

_log = logging.getLogger(__name__)


class LakeSender:
    """`fail` is given what trying again cannot mend. Call as the folder's owner, before the flow starts."""

    def __init__(self, folder: Folder, lake: Lake, interval: timedelta, fail: Callable[[Exception], None]) -> None:
        self._folder, self._lake, self._interval, self._fail = folder, lake, interval.total_seconds(), fail
        self._queue = LakeQueue(folder)
        self._queue.begin()
        self._finishing = threading.Event()
        # Why the last try failed, if it did.
        self.problem: str | None = None
        self.thread = threading.Thread(target=self._run, name="spacefluid-lake", daemon=True)
        self.thread.start()

    def finish(self) -> None:
        """The thread ends once all is sent, or after a few tries."""
        self._finishing.set()

    def _run(self) -> None:
        try:
            pause, patience = 0.0, 0.5
            while not self._finishing.wait(pause):
                if not self._send():
                    pause = patience = min(2 * patience, _LONGEST_PAUSE_SECONDS)
                else:
                    # The first tick does not wait, so that a wrong setting shows at once.
                    pause, patience = self._interval if self._queue.copy().last_tick else min(1, self._interval), 0.5
            for tries in range(_TRIES_AT_THE_END):
                time.sleep(tries)
                if self._send():
                    break
        except Exception as error:
            self._fail(error if isinstance(error, SpacefluidError | OSError) else SpacefluidError(repr(error)))

    def _send(self) -> bool:
        from .writer import send

        try:
            send(self._folder, self._lake)
        except (LakeUnavailable, Damaged) as error:
            if not self.problem:
                _log.warning("%s Its commits wait in %s while we keep trying.", error, self._queue.path)
            self.problem = str(error)
            return False
        if self.problem:
            _log.info("The lake %s has caught up.", self._lake.target)
        self.problem = None
        return True
