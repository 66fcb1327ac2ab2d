"""Replays a recording through the flow: sort it onto disk, then run the ticks. An interrupted replay resumes."""

import logging
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ..connectors.files.spool import Spool
from ..connectors.store.claim import begin, changed_setting, has_history, owning, start_afresh, stored_settings
from ..connectors.store.folder import Folder, Manifest, Progress, remove
from ..connectors.store.replacement import finish_replacing, replacement_of, swap_in_replacement
from ..connectors.store.tables import add_empty_files
from ..connectors.store.upgrade import upgrade
from ..connectors.store.upkeep import tidy
from ..schemas.errors import InputError, SpacefluidError
from ..schemas.settings import ReplaySettings
from ..schemas.tables import tables_of
from .dataflow import replay_flow
from .monitoring.rejects import why_nothing_was_used
from .monitoring.status import Report
from .recordings.files import Files
from .recordings.recording import INTERRUPTED, Preparation, Recording, awaited
from .runtime.background import in_background
from .runtime.cluster import LocalProcesses, leading, local_addresses, wait_for_first
from .runtime.context import ProcessContext
from .runtime.execution import execute, snapshot_interval
from .runtime.interruption import Interruption
from .runtime.lake_copy import LakeCopy
from .steps.file_source import SPOOL

_SECONDS_BETWEEN_SNAPSHOTS = 2
_SECONDS_FOR_QUERIES = 2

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
    """`paths` are files of readings, or one folder of history."""
    recording, folder = _recording(paths, settings, kind), Folder(settings.out)
    describing = in_background(recording.describe)
    job = _Replay(recording, lambda: awaited(describing, interruption), interruption, report, start_logging)
    lake = LakeCopy(settings)
    with owning(folder):
        finish_replacing(folder)
        if overwrite and has_history(folder):
            _replace(job, folder, settings)
        else:
            resuming = not overwrite and job.began(folder, settings)
            if not resuming and has_history(folder):
                raise InputError(_refusal(folder, settings, job.source()))
            job.write(settings, resuming)
        remove(replacement_of(folder).path)
        lake.start()
        lake.finish(interruption, report)
        return folder.progress()


def _recording(paths: list[Path], settings: ReplaySettings, kind: str) -> Recording:
    if len(paths) == 1 and Folder(paths[0]).manifest_file.is_file():
        # DuckDB is slow to load.
        from .recordings.history import History

        return History(Folder(paths[0]), settings)
    return Files(paths, settings, kind)


def _refusal(folder: Folder, settings: ReplaySettings, source: dict[str, Any]) -> str:
    stored = folder.manifest()
    inputs = [name for name in ("readings", "devices", "links") if stored.source.get(name) != source[name]]
    made = "by `spacefluid run`" if "topic" in stored.source else f"from other {(inputs or ['readings'])[0]}"
    made = f"with {changed}" if (changed := changed_setting(stored, settings)) else made
    return f"{folder.path} was made {made}; give --overwrite to replace it, or another --out."


def _replace(job: "_Replay", folder: Folder, settings: ReplaySettings) -> None:
    """The old history stays until the new one is whole."""
    with owning(new := replacement_of(folder)):
        job.write(settings.model_copy(update={"out": new.path}), job.began(new, settings))
    if not (progress := new.progress()).used:
        why = why_nothing_was_used(progress, new)
        remove(new.path)
        raise SpacefluidError(f"{why} {folder.path} keeps its history.")
    swap_in_replacement(folder)


@dataclass(frozen=True)
class _Replay:
    recording: Recording
    source: Callable[[], dict[str, Any]]
    interruption: Interruption
    report: Report
    start_logging: Callable[[], None]

    def began(self, folder: Folder, settings: ReplaySettings) -> bool:
        """Whether the folder holds this very replay, whole or in part."""
        if not folder.manifest_file.exists():
            return False
        return not changed_setting(stored := folder.manifest(), settings) and stored.source == self.source()

    def write(self, settings: ReplaySettings, resuming: bool) -> None:
        process = ProcessContext(settings, 0, local_addresses(settings))
        folder = process.folder
        if resuming:
            upgrade(folder)
        if resuming and folder.progress().finished:
            _log.info("%s already holds this replay.", folder.path)
        else:
            with LocalProcesses(process, _follow, self.start_logging) as others:
                if not resuming:
                    self._prepare(process)
                self._run(process, others)
            if not folder.progress().finished:
                raise SpacefluidError(INTERRUPTED)
        add_empty_files(folder, tables_of(folder.manifest().settings))
        tidy(folder, thorough=False, patience=_SECONDS_FOR_QUERIES, should_stop=lambda: bool(self.interruption))
        # A finished replay has nothing to recover.
        for name in (SPOOL, "recovery", "fleets", "staging", "signals"):
            remove(folder.state / name)

    def _prepare(self, process: ProcessContext) -> None:
        self.report("Reading", 0, None)
        start_afresh(process.folder)
        self.recording.prepare(Preparation(process, self.interruption, self.report))
        begin(process.folder, Manifest(settings=stored_settings(process.settings), source=self.source()))

    def _run(self, process: ProcessContext, others: LocalProcesses) -> None:
        total = Spool(process.folder.state / SPOOL).readings

        def meanwhile() -> None:
            others.check()
            progress = process.status.now.progress
            self.report("Electing", progress.used + progress.superseded, total)

        flow, sink = replay_flow(process)
        interval = snapshot_interval(process, _SECONDS_BETWEEN_SNAPSHOTS)
        with leading(process):
            if execute(flow, process, interval, self.interruption, meanwhile):
                sink.publish_last()


def _follow(process: ProcessContext, interruption: Interruption) -> None:
    flow, _ = replay_flow(process)
    if wait_for_first(process, interruption):
        execute(flow, process, snapshot_interval(process, _SECONDS_BETWEEN_SNAPSHOTS), interruption, lambda: None)
