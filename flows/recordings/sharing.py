"""Shares the reading of a replay's files among its processes.

Each part of the input goes to whichever process first makes a file of its name, so one that is busy or late reads less.
The rows do not depend on who read what. If any process meets an error, or a file that cannot be taken apart, the first
reads everything alone, and so gives the rows or the message of a single process.
"""

import logging
import logging.handlers
import os
import pickle
import time
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from ...connectors.files.readings import Findings, read_signals
from ...connectors.files.strangers import Strangers
from ...connectors.formats.turns import NeedsOneReader
from ...connectors.store.folder import replace_file
from ...connectors.tiles.fleets import by_home, first_seats
from ...sampler.readings.notes import say_once
from ...sampler.tiles.cuts import Tiles
from ...schemas.errors import InputError
from ..cluster.context import ProcessContext
from ..plan import SPOOL
from .recording import Watcher
from .spooling import Spooling, listed_fleet

_SECONDS_BETWEEN_LOOKS = 0.02


class SharedReading:
    def __init__(self, process: ProcessContext, watcher: Watcher, paths: Sequence[Path] = ()) -> None:
        self._process, self._watcher, self._paths = process, watcher, list(paths)
        # What an earlier, killed replay left has another name.
        first = os.getpid() if process.is_first else os.getppid()
        self.path = process.folder.state / SPOOL / f"reading-{first}-{process.addresses[0].rpartition(':')[2]}"
        self._has_helped = False
        self._own: Findings | None = None

    def invite(self, ids: pa.Array, tiles: Tiles) -> None:
        fleet = pa.record_batch({"id": ids, "tile": tiles})
        with self._watcher.fence.writing():
            self.path.mkdir(parents=True)
            with pa.ipc.new_file(str(self.path / "fleet"), fleet.schema) as file:
                file.write_batch(fleet)
            replace_file(self.path / "task", pickle.dumps(self._paths))

    def claim(self, part: str) -> bool:
        try:
            (self.path / f"part-{part}").touch(exist_ok=False)
        except FileExistsError:
            return False
        return True

    def exchange(self, own: Findings) -> list[Findings] | None:
        if not self._process.is_first:
            self._own = own
            return None
        reports = self.reports()
        if any(findings is None for findings, _ in reports):
            raise NeedsOneReader
        for level, message in (note for _, notes in reports for note in notes):
            say_once(message, level=level)
        return [findings for findings, _ in reports]

    def reports(self) -> list[tuple[Any, list[tuple[int, str]]]]:
        """Waits until the other processes have done with the spool."""
        files = [self.path / f"report-{number}" for number in range(1, self._process.processes)]
        while not all(file.exists() for file in files):
            self._watcher.heed()
            time.sleep(_SECONDS_BETWEEN_LOOKS)
        return [pickle.loads(file.read_bytes()) for file in files]

    def help_if_invited(self) -> None:
        """For a process other than the first."""
        if self._has_helped or not (self.path / "task").exists():
            return
        self._has_helped, report = True, self.path / f"report-{self._process.number}"
        # The first process says them, and each only once.
        notes, log = logging.handlers.BufferingHandler(1 << 30), logging.getLogger(say_once.__module__)
        log.addHandler(notes)
        log.propagate = False
        try:
            findings = self._read()
        except (InputError, NeedsOneReader):
            findings = None
        finally:
            log.removeHandler(notes)
            log.propagate = True
        replace_file(report, pickle.dumps((findings, [(note.levelno, note.getMessage()) for note in notes.buffer])))

    def _read(self) -> Findings | None:
        fleet = pa.ipc.open_file(pa.memory_map(str(self.path / "fleet"))).get_batch(0)
        paths, tiles = pickle.loads((self.path / "task").read_bytes()), np.asarray(fleet["tile"])
        listed, count = listed_fleet(pa.table({"device_id": fleet["id"]})), self._process.settings.tiles
        spool = Spooling(self._process, lambda _: listed, homes=partial(by_home, first_seats(tiles, count), count))
        strangers = Strangers(listed.topology.devices, listed.index)
        for (decoded,) in read_signals(paths, [self._process.settings], strangers=strangers, sharing=self):
            if self._watcher.interruption:
                return None
            spool.add(decoded)
        spool.seal()
        return self._own
