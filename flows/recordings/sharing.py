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
from collections.abc import Iterator, Sequence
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
from ...sampler.fleet.nearest import nearest
from ...sampler.fleet.neighbourhoods import Neighbourhoods
from ...sampler.fleet.places import Places
from ...sampler.readings.notes import say_once
from ...sampler.tiles.cuts import Cuts, Tiles
from ...sampler.tiles.seating import require_devices_for
from ...schemas.errors import InputError
from ..cluster.context import ProcessContext
from ..plan import SPOOL
from ..runtime.memory import release_memory
from .recording import Watcher
from .spooling import Spooling, listed_fleet

_SECONDS_BETWEEN_LOOKS = 0.02


class SharedReading(Neighbourhoods):
    """It also shares the search for neighbours, which comes first."""

    def __init__(self, process: ProcessContext, watcher: Watcher, paths: Sequence[Path] = ()) -> None:
        self._process, self._watcher, self._paths = process, watcher, list(paths)
        # What an earlier, killed replay left has another name.
        first = os.getpid() if process.is_first else os.getppid()
        self.path = process.folder.state / SPOOL / f"reading-{first}-{process.addresses[0].rpartition(':')[2]}"
        self._has_helped = False
        self._own: Findings | None = None

    def invite(self, ids: pa.Array, tiles: Tiles, places: Places | None = None, count: int = 0) -> None:
        """With `places`, the others first find that many neighbours for the devices of their tiles."""
        coordinates = {"east": places.east, "north": places.north} if places else {}
        fleet = pa.record_batch({"id": ids, "tile": tiles} | coordinates)
        with self._watcher.fence.writing():
            self.path.mkdir(parents=True)
            with pa.ipc.new_file(str(self.path / "fleet"), fleet.schema) as file:
                file.write_batch(fleet)
            replace_file(self.path / "task", pickle.dumps((self._paths, count, places and places.on_earth)))

    def find(self, ids: pa.Array, places: Places, count: int) -> np.ndarray:
        settings = self._process.settings
        require_devices_for(settings.tiles, len(ids))
        _, tiles = Cuts.of(places, settings.tiles)
        self.invite(ids, tiles, places, count)
        self._find_own(tiles, places, count)
        found = np.empty((len(ids), count), np.int32)
        for number, file in enumerate(self._awaited("nearest", 0)):
            found[tiles % self._process.processes == number] = np.frombuffer(file, np.int32).reshape(-1, count)
        return found

    def _find_own(self, tiles: Tiles, places: Places, count: int) -> None:
        process, everyone = self._process, np.arange(len(tiles), dtype=np.int32)
        seekers = everyone[tiles % process.processes == process.number]
        found = nearest(places, seekers, everyone, count).tobytes() if len(seekers) else b""
        with self._watcher.fence.writing():
            replace_file(self.path / f"nearest-{process.number}", found)

    def _awaited(self, name: str, first: int) -> Iterator[bytes]:
        for file in (self.path / f"{name}-{number}" for number in range(first, self._process.processes)):
            while not file.exists():
                self._watcher.heed()
                time.sleep(_SECONDS_BETWEEN_LOOKS)
            yield file.read_bytes()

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
        return list(map(pickle.loads, self._awaited("report", 1)))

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
        (paths, count, on_earth), tiles = pickle.loads((self.path / "task").read_bytes()), np.asarray(fleet["tile"])
        if count:
            self._find_own(tiles, Places(np.asarray(fleet["east"]), np.asarray(fleet["north"]), on_earth), count)
            release_memory()
        listed, count = listed_fleet(pa.table({"device_id": fleet["id"]})), self._process.settings.tiles
        spool = Spooling(self._process, lambda _: listed, homes=partial(by_home, first_seats(tiles, count), count))
        strangers = Strangers(listed.topology.devices, listed.index)
        for (decoded,) in read_signals(paths, [self._process.settings], strangers=strangers, sharing=self):
            if self._watcher.interruption:
                return None
            spool.add(decoded)
        spool.seal()
        return self._own
