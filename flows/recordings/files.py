"""Files of readings, with a device table or with positions of their own."""

import hashlib
from collections.abc import Sequence
from concurrent.futures import Future
from contextlib import closing, suppress
from pathlib import Path
from typing import Any

import pyarrow as pa

from ...connectors.files.readings import read_signals
from ...connectors.files.strangers import Strangers
from ...connectors.fleet.devices import read_devices
from ...connectors.fleet.positions import devices_from_readings
from ...connectors.formats.turns import NeedsOneReader
from ...connectors.store.fleets import Fleet
from ...connectors.store.folder import remove
from ...sampler.fleet.topology import sorted_devices
from ...sampler.moving.roster import NO_IDS
from ...sampler.tiles.seating import tiles_by_places
from ...schemas.errors import InputError
from ...schemas.settings import ReplaySettings
from ...schemas.tables import TILE
from ..cluster.context import ProcessContext
from ..fleets.files import link_for_each
from ..runtime.background import in_background, worked_ahead
from ..runtime.memory import release_memory
from .recording import Fence, Watcher
from .sharing import SharedReading
from .spooling import Spooling, listed_fleet


class Files:
    def __init__(self, paths: list[Path], settings: ReplaySettings, kind: str) -> None:
        self._paths, self._settings, self._kind = paths, settings, kind
        require_files(*paths, settings.devices, settings.links)

    def describe(self) -> dict[str, Any]:
        # Where a file's name is its device, the name is a part of the input.
        readings = [digest(path) + f" {path.name}" * self._settings.id_from_filename for path in self._paths]
        readings = readings if self._settings.needs_order else sorted(readings)
        return {"kind": self._kind, "readings": readings} | describe_fleet(self._settings)

    def prepare(self, signals: Sequence[ProcessContext], watcher: Watcher) -> None:
        devices, listed = watcher.awaited(in_background(self._listed))
        release_memory()
        first, tiled = signals[0], any(len(process.plan.shards) > 1 for process in signals)
        if devices is None or not tiled:
            # Reading needs only the ids, so the devices are linked meanwhile.
            self._read(signals, listed, watcher, in_background(_store_fleets, signals, devices, watcher.fence))
            return
        can_share = len(signals) == 1 and first.processes > 1 and not self._settings.needs_order
        sharing = SharedReading(first, watcher, self._paths) if can_share else None
        tiles = sharing and watcher.awaited(in_background(tiles_by_places, devices, self._settings.tiles))
        if sharing and tiles is not None:
            # The others read while this process links the devices.
            sharing.invite(listed.roster, tiles)
        watcher.awaited(stored := in_background(_store_fleets, signals, devices, watcher.fence))
        release_memory()
        if sharing:
            if tiles is None:
                # The tiles depend on the links.
                fleet = first.plan.fleet.given.directory[1].topology
                sharing.invite(fleet.ids, fleet.devices[TILE].to_numpy())
            with suppress(InputError, NeedsOneReader):
                self._read(signals, listed, watcher, stored, sharing)
                remove(sharing.path)
                return
            sharing.reports()
            remove(sharing.path.parent)
        self._read(signals, listed, watcher, stored)

    def _read(
        self,
        signals: Sequence[ProcessContext],
        listed: Fleet,
        watcher: Watcher,
        stored: Future[None],
        sharing: SharedReading | None = None,
    ) -> None:
        def on_progress(share: float) -> None:
            watcher.on_progress(share)
            if stored.done():
                stored.result()

        spools = [Spooling(process, lambda _: listed) for process in signals]
        strangers = None if self._settings.moves else Strangers(listed.topology.devices, listed.index)
        each = [process.settings for process in signals]
        batches = read_signals(self._paths, each, on_progress, strangers=strangers, sharing=sharing)
        # Where processes share the reading, they use the other cores.
        with closing(batches if sharing else worked_ahead(batches)) as batches:
            for batch in batches:
                for spool, decoded in zip(spools, batch, strict=True):
                    spool.add(decoded)
        for spool in spools:
            spool.seal()
        watcher.awaited(stored)

    def _listed(self) -> tuple[pa.Table | None, Fleet]:
        settings = self._settings
        if settings.moves and not settings.devices:
            return None, listed_fleet(pa.table({"device_id": NO_IDS}))
        devices = sorted_devices(
            read_devices(settings.devices, settings)
            if settings.devices
            else devices_from_readings(self._paths, settings, settings)
        )
        return devices, listed_fleet(devices)


def _store_fleets(signals: Sequence[ProcessContext], devices: pa.Table | None, fence: Fence) -> None:
    topologies = link_for_each(devices, [process.settings for process in signals])
    for process, topology in zip(signals, topologies, strict=True):
        with fence.writing():
            process.plan.fleet.given.offer(topology)


def require_files(*paths: Path | None) -> None:
    for path in filter(None, paths):
        if path.exists() and not path.is_file():
            kind = "a folder" if path.is_dir() else "a pipe or a device"
            raise InputError(f"{path} is {kind}, but a file is needed.")


def describe_fleet(settings: ReplaySettings) -> dict[str, Any]:
    return {
        "devices": settings.devices and digest(settings.devices),
        "links": settings.links and digest(settings.links),
    }


def digest(path: Path) -> str:
    """Inputs are known by their bytes, so a file may move, but not change."""
    try:
        with path.open("rb") as file:
            return "sha256:" + hashlib.file_digest(file, "sha256").hexdigest()
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}.") from None
