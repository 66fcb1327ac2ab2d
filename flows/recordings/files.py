"""Files of readings, with a device table or with positions of their own."""

import hashlib
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import pyarrow as pa

from ...connectors.files.readings import read_signals
from ...connectors.files.strangers import Strangers
from ...connectors.fleet.devices import read_devices
from ...connectors.fleet.positions import devices_from_readings
from ...connectors.tiles.fleets import TiledFleets
from ...sampler.fleet.lookup import IdIndex
from ...sampler.fleet.topology import Topology, sorted_devices
from ...sampler.moving.roster import NO_IDS
from ...schemas.errors import InputError
from ...schemas.settings import ReplaySettings
from ..runtime.background import in_background
from ..runtime.context import ProcessContext
from ..runtime.fleet_files import link_for_each
from .recording import Watcher
from .spooling import MovingSpooling, Spooling


class Files:
    def __init__(self, paths: list[Path], settings: ReplaySettings, kind: str) -> None:
        self._paths, self._settings, self._kind = paths, settings, kind
        require_files(*paths, settings.devices, settings.links)

    def describe(self) -> dict[str, Any]:
        # Where a file's name is its device, the name is a part of the input.
        readings = sorted(digest(path) + f" {path.name}" * self._settings.id_from_filename for path in self._paths)
        return {"kind": self._kind, "readings": readings} | describe_fleet(self._settings)

    def prepare(self, signals: Sequence[ProcessContext], watcher: Watcher) -> None:
        devices, index = watcher.awaited(in_background(self._indexed_devices))
        # Reading needs only the ids, so the devices are linked meanwhile.
        linking = in_background(link_for_each, devices, [process.settings for process in signals])

        if any(isinstance(process.fleets, TiledFleets) for process in signals):
            # Readings are sorted by tile as they are read.
            _offer(signals, watcher.awaited(linking))

        def on_progress(share: float) -> None:
            watcher.on_progress(share)
            if linking.done():
                linking.result()

        spools = [
            MovingSpooling(process, NO_IDS if devices is None else devices["device_id"].combine_chunks())
            if self._settings.moves
            else Spooling(process, lambda decoded: index.find(decoded.device_id))
            for process in signals
        ]
        strangers = None if devices is None or self._settings.moves else Strangers(devices, index)
        each = [process.settings for process in signals]
        for batch in read_signals(self._paths, each, on_progress, strangers=strangers):
            for spool, decoded in zip(spools, batch, strict=True):
                spool.add(decoded)
        for spool in spools:
            spool.seal()
        _offer(signals, watcher.awaited(linking))

    def _indexed_devices(self) -> tuple[pa.Table | None, IdIndex]:
        settings = self._settings
        if settings.moves and not settings.devices:
            return None, IdIndex(NO_IDS)
        devices = sorted_devices(
            read_devices(settings.devices, settings)
            if settings.devices
            else devices_from_readings(self._paths, settings, settings)
        )
        return devices, IdIndex(devices["device_id"].combine_chunks())


def _offer(signals: Sequence[ProcessContext], topologies: Sequence[Topology]) -> None:
    for process, topology in zip(signals, topologies, strict=True):
        if not process.given_fleets.newest():
            process.given_fleets.offer(topology)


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
