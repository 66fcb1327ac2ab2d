"""Runs a folder's copies, in Iceberg and Postgres, beside a flow or after it.

Each sends from a thread of its own what the folder has published, so that an outage delays nothing else.
"""

import logging
import threading
import time

from ...connectors.lake.queue import LakeQueue
from ...connectors.lake.sender import LakeCopy
from ...connectors.postgres.copy import PostgresCopy
from ...connectors.postgres.tables import NAME
from ...connectors.store.destination import Copy, CopyUnavailable, reach_file
from ...connectors.store.folder import Folder
from ...connectors.store.parquet import Damaged
from ...connectors.store.upkeep import tidy
from ...schemas.errors import SpacefluidError
from ...schemas.settings import ReplaySettings, Settings
from ...schemas.words import Report
from .execution import wait_for
from .failures import failures
from .interruption import Interruption

_LONGEST_PAUSE_SECONDS = 30
_TRIES_AT_THE_END = 3

_log = logging.getLogger(__name__)


class Copies:
    """Making one refuses a missing extra, an unknown catalog or a wrong URL."""

    def __init__(self, settings: ReplaySettings) -> None:
        folder = self._folder = Folder(settings.out)
        self._stream = settings if isinstance(settings, Settings) else None
        lake = LakeCopy(folder, settings) if settings.iceberg else None
        postgres = None if settings.postgres is None else PostgresCopy(folder, settings)
        # Each with the path that shows that the folder has such a copy.
        self._kinds = ("Iceberg", lake, LakeQueue(folder).path), ("Postgres", postgres, reach_file(folder, NAME))
        self._senders: list[_Sender] = []

    def start(self) -> None:
        """Call as the folder's owner, while no flow runs."""
        for name, copy, path in self._kinds:
            if copy:
                self._senders.append(_Sender(name, copy))
            elif path.exists():
                _log.warning(
                    "This folder has a copy in %s, but --%s is not given. Nothing that the copy lacks is aged or "
                    "dropped. Give --%s again, or delete %s to end the copy.",
                    *(name, name.lower(), name.lower(), path),
                )

    def finish(self, interruption: Interruption, report: Report) -> None:
        """Call once the last commit is published."""
        for sender in self._senders:
            sender.finishing.set()
        behind = [sender for sender in self._senders if not sender.catches_up(interruption, report)]
        for sender in behind:
            whole = f"The tables in {self._folder.path} are whole"
            rest = f"{whole}, and the next start sends {sender.copy.label} what it lacks."
            if not interruption:
                raise SpacefluidError(f"{sender.problem} {rest}")
            _log.warning("The copy in %s is behind. %s", sender.name, rest)
        if self._senders and (stream := self._stream) and (stream.keep or stream.ages) and not interruption:
            # Only now may the last commits' old days age or go.
            lightly = {"merge": bool(stream.ages), "thorough": False, "hurried": True, "patience": 2}
            tidy(self._folder, keep=stream.keep, ages=stream, should_stop=interruption.__bool__, **lightly)


class _Sender:
    def __init__(self, name: str, copy: Copy) -> None:
        self.name, self.copy, self.finishing = name, copy, threading.Event()
        # Why the last try failed, if it did.
        self.problem: str | None = None
        copy.begin()
        self._thread = threading.Thread(target=self._run, name=f"spacefluid-{name.lower()}", daemon=True)
        self._thread.start()

    def catches_up(self, interruption: Interruption, report: Report) -> bool:
        """Once `finishing` is set, the thread ends when all is sent, or after a few tries."""
        ended = wait_for(self._thread, interruption, lambda: report(f"Committing to {self.name}", 0, None))
        return (ended and not self.problem) or not self.copy.is_behind()

    def _run(self) -> None:
        try:
            pause, patience = 0.0, 0.5
            while not self.finishing.wait(pause):
                if self._send():
                    pause, patience = self.copy.pause(), 0.5
                else:
                    pause = patience = min(2 * patience, _LONGEST_PAUSE_SECONDS)
            for tries in range(_TRIES_AT_THE_END):
                time.sleep(tries)
                if self._send():
                    break
        except Exception as error:
            failures.put(error if isinstance(error, SpacefluidError | OSError) else SpacefluidError(repr(error)))

    def _send(self) -> bool:
        try:
            self.copy.send()
        except (CopyUnavailable, Damaged) as error:
            if not self.problem:
                _log.warning("%s Its commits wait in %s while we keep trying.", error, self.copy.waiting_room)
            self.problem = str(error)
            return False
        if self.problem:
            _log.info("The copy in %s has caught up.", self.name)
        self.problem = None
        return True
