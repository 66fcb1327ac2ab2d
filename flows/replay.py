"""Replays files through the flow: sort them onto disk, then run the ticks. An interrupted replay resumes."""

import hashlib
import logging
from collections.abc import Callable
from concurrent.futures import Future
from pathlib import Path
from time import time_ns
from typing import Any, TypeVar

import pyarrow as pa

from ..connectors.files.readings import read_readings
from ..connectors.files.spool import Spool, SpoolWriter
from ..connectors.fleet.devices import read_devices
from ..connectors.fleet.positions import devices_from_readings
from ..connectors.store.claim import changed_setting, has_history, owning, start_afresh, stored_settings, write_manifest
from ..connectors.store.folder import Folder, Manifest, Progress, remove
from ..sampler.fleet.lookup import IdIndex
from ..sampler.fleet.topology import sorted_devices
from ..sampler.readings.screening import screen
from ..schemas.errors import InputError, SpacefluidError
from ..schemas.settings import ReplaySettings
from .dataflow import replay_flow
from .monitoring.status import Report
from .runtime.background import all_done, in_background
from .runtime.cluster import LocalProcesses, leading, local_addresses, wait_for_first
from .runtime.context import ProcessContext
from .runtime.execution import execute, snapshot_interval
from .runtime.fleet_files import link_devices
from .runtime.interruption import Interruption
from .steps.file_source import SPOOL

_SECONDS_BETWEEN_SNAPSHOTS = 2
_NEW_SPOOL = "spool.new"
_INTERRUPTED = "The replay was interrupted; the same command goes on from where it stopped."

Result = TypeVar("Result")

_log = logging.getLogger(__name__)


def replay(
    paths: list[Path],
    settings: ReplaySettings,
    interruption: Interruption,
    *,
    overwrite: bool = False,
    kind: str = "files",
    report: Report = lambda *_: None,
    start_logging: Callable[[], None] = lambda: None,
) -> Progress:
    process = ProcessContext(settings, 0, local_addresses(settings))
    folder = process.folder
    for path in filter(None, [*paths, settings.devices, settings.links]):
        if path.exists() and not path.is_file():
            raise InputError(
                f"{path} is {'a folder' if path.is_dir() else 'a pipe or a device'}, but a file is needed."
            )
    describing = in_background(_describe, kind, paths, settings)
    with owning(folder):
        resuming = (
            not overwrite
            and folder.manifest_file.exists()
            and _is_same_replay(folder, settings, _awaited(describing, interruption))
        )
        if resuming and folder.progress().finished:
            _log.info("%s already holds this replay.", folder.path)
        else:
            with LocalProcesses(process, _follow, start_logging) as others:
                if not resuming:
                    _prepare(process, paths, describing, interruption, report)
                _run(process, others, interruption, report)
            if not folder.progress().finished:
                raise SpacefluidError(_INTERRUPTED)
        # A finished replay has nothing to recover.
        for name in (SPOOL, "recovery", "fleets", "staging", "signals"):
            remove(folder.state / name)
        return folder.progress()


def _awaited(future: Future[Result], interruption: Interruption) -> Result:
    if not all_done(interruption, future):
        raise SpacefluidError(_INTERRUPTED)
    return future.result()


def _describe(kind: str, paths: list[Path], settings: ReplaySettings) -> dict[str, Any]:
    """Inputs are known by their bytes, so a file may move, but not change."""
    return {
        "kind": kind,
        "readings": sorted(map(_digest, paths)),
        "devices": settings.devices and _digest(settings.devices),
        "links": settings.links and _digest(settings.links),
    }


def _digest(path: Path) -> str:
    try:
        with path.open("rb") as file:
            return "sha256:" + hashlib.file_digest(file, "sha256").hexdigest()
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}.") from None


def _is_same_replay(folder: Folder, settings: ReplaySettings, source: dict[str, Any]) -> bool:
    """Refuses to replace another history."""
    stored = folder.manifest()
    changed = changed_setting(stored, settings, stream=False)
    if stored.source == source and not changed:
        return True
    progress = folder.progress()
    # A replay that could use nothing has failed, and the same files will be tried again with other flags.
    failed = progress.finished and not progress.used and stored.source.get("readings") == source["readings"]
    if failed or not has_history(folder):
        return False
    inputs = [name for name in ("readings", "devices", "links") if stored.source.get(name) != source[name]]
    made = "by `spacefluid run`" if "topic" in stored.source else f"from other {(inputs or ['readings'])[0]}"
    raise InputError(
        f"{folder.path} was made {f'with {changed}' if changed else made}; "
        "give --overwrite to replace it, or another --out."
    )


def _prepare(
    process: ProcessContext,
    paths: list[Path],
    describing: Future[dict[str, Any]],
    interruption: Interruption,
    report: Report,
) -> None:
    """All input is read before anything is overwritten, so a wrong file costs no history."""
    settings, folder = process.settings, process.folder
    report("Reading", 0, None)
    devices, index = _awaited(in_background(_indexed_devices, paths, settings), interruption)
    # Reading needs only the ids, so the devices are linked meanwhile.
    linking = in_background(link_devices, devices, settings)

    def on_progress(share: float) -> None:
        if interruption:
            raise SpacefluidError(_INTERRUPTED)
        if linking.done():
            linking.result()
        report("Reading", share, 1)

    spool = folder.state / _NEW_SPOOL
    try:
        remove(spool)
        _spool(paths, settings, index, spool, on_progress)
        topology, source = _awaited(linking, interruption), _awaited(describing, interruption)
        manifest = Manifest(settings=stored_settings(settings), source=source)
        start_afresh(folder, manifest, sparing=_NEW_SPOOL)
        spool.rename(folder.state / SPOOL)
    finally:
        remove(spool)
    process.fleets.offer(topology)
    write_manifest(folder, manifest)


def _indexed_devices(paths: list[Path], settings: ReplaySettings) -> tuple[pa.Table, IdIndex]:
    devices = sorted_devices(
        read_devices(settings.devices, settings)
        if settings.devices
        else devices_from_readings(paths, settings, settings)
    )
    return devices, IdIndex(devices["device_id"].combine_chunks())


def _spool(
    paths: list[Path], settings: ReplaySettings, index: IdIndex, path: Path, on_progress: Callable[[float], None]
) -> None:
    writer, now, filtered = SpoolWriter(path), time_ns() // 1000, 0
    for decoded in read_readings(paths, settings, on_progress):
        slots = index.find(decoded.device_id)
        screening = screen(decoded, slots, settings, now)
        writer.add(*screening.admitted(slots))
        writer.add_rejects(screening.rejects())
        filtered += decoded.filtered
    writer.seal(filtered)


def _run(process: ProcessContext, others: LocalProcesses, interruption: Interruption, report: Report) -> None:
    total = Spool(process.folder.state / SPOOL).readings

    def meanwhile() -> None:
        others.check()
        progress = process.status.now.progress
        report("Electing", progress.used + progress.superseded, total)

    flow, sink = replay_flow(process)
    with leading(process):
        if execute(flow, process, snapshot_interval(process, _SECONDS_BETWEEN_SNAPSHOTS), interruption, meanwhile):
            sink.publish_last()


def _follow(process: ProcessContext, interruption: Interruption) -> None:
    flow, _ = replay_flow(process)
    if wait_for_first(process, interruption):
        execute(flow, process, snapshot_interval(process, _SECONDS_BETWEEN_SNAPSHOTS), interruption, lambda: None)
