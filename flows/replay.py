"""Replays a recording through the flow: sort it onto disk, then run the ticks. An interrupted replay resumes."""

import logging
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from ..connectors.store.claim import begin, changed_setting, has_history, owning, start_afresh, stored_settings
from ..connectors.store.commits import ASIDE
from ..connectors.store.folder import Folder, Manifest, Progress, remove
from ..connectors.store.replacement import finish_replacing, replacement_of, swap_in_replacement
from ..connectors.store.signals import owning_signals
from ..connectors.store.tables import add_empty_files
from ..connectors.store.upgrade import upgrade
from ..connectors.store.upkeep import tidy
from ..schemas.errors import InputError, SpacefluidError
from ..schemas.settings import ReplaySettings
from ..schemas.tables import tables_of
from ..schemas.words import Report
from .cluster.context import ProcessContext
from .cluster.processes import LocalProcesses, leading, leave_logging, local_addresses, wait_for_first
from .cluster.running import execute, snapshot_interval
from .dataflow import replay_flow
from .engines.warming import warm_up
from .fleets.moving import PLACED
from .monitoring.rejects import why_nothing_was_used
from .plan import SPOOL
from .recordings.files import Files
from .recordings.recording import INTERRUPTED, Recording, Watcher
from .recordings.sharing import SharedReading
from .runtime.background import in_background
from .runtime.copies import Copies
from .runtime.interruption import Interruption
from .runtime.memory import release_memory

_SECONDS_BETWEEN_SNAPSHOTS = 2
_SECONDS_FOR_QUERIES = 2

# Waits for the input's description.
_Source = Callable[[], dict[str, Any]]

_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class _Job:
    """One signal's replay. With --overwrite, `process` writes beside `folder` until its history is whole."""

    folder: Folder
    process: ProcessContext
    resuming: bool
    # None if there is nothing left to run.
    others: LocalProcesses | None


def replay(
    paths: list[Path],
    settings: ReplaySettings,
    interruption: Interruption,
    *,
    signals: Sequence[ReplaySettings] = (),
    overwrite: bool = False,
    kind: str = "files",
    report: Report = lambda *_: None,
    start_logging: Callable[[], None] = leave_logging,
) -> Progress:
    """`paths` are files of readings, or one folder of history. `settings` are those of the first of any `signals`."""
    recording, watcher = _recording(paths, settings, kind, len(signals)), Watcher(interruption, report)
    describing = in_background(recording.describe)

    def source() -> dict[str, Any]:
        return watcher.awaited(describing)

    copies = [Copies(each) for each in signals or [settings]]
    with ExitStack() as stack:
        if signals:
            stack.enter_context(owning_signals(Folder(settings.out.parent)))
        jobs = [_job(stack, each, source, overwrite, start_logging) for each in signals or [settings]]
        if fresh := [job.process for job in jobs if not job.resuming]:
            report("Reading", 0, None)
            for process in fresh:
                start_afresh(process.folder)
            warming = in_background(warm_up, fresh[0].settings)
            with _abandoning_on_failure(jobs, watcher):
                recording.prepare(fresh, replace(watcher, check=lambda: _check(jobs)))
                watcher.awaited(warming)
            release_memory()
            for process in fresh:
                begin(process.folder, Manifest(settings=stored_settings(process.settings), source=source()))
        for job in jobs:
            if job.others:
                _run(job.process, job.others, watcher)
            _finish(job.process.folder, interruption)
        _replace([job for job in jobs if job.process.folder != job.folder])
        for job, copy in zip(jobs, copies, strict=True):
            remove(replacement_of(job.folder).path)
            copy.start()
            copy.finish(interruption, report)
            _age(job, interruption, report)
        return jobs[0].folder.progress()


@contextmanager
def _abandoning_on_failure(jobs: list[_Job], watcher: Watcher) -> Iterator[None]:
    """The folders are about to be tidied and given up, so no thread or process may go on writing to them."""
    try:
        yield
    except BaseException:
        watcher.fence.close()
        for job in jobs:
            if job.others:
                job.others.kill()
        raise


def _check(jobs: list[_Job]) -> None:
    for job in jobs:
        if job.others:
            job.others.check()


def _recording(paths: list[Path], settings: ReplaySettings, kind: str, signals: int) -> Recording:
    if len(paths) > 1 or not paths or not Folder(paths[0]).manifest_file.is_file():
        return Files(paths, settings, kind)
    if signals > 1:
        raise InputError(f"{paths[0]} holds one signal, and the --config has several; say which it is with --signal.")
    # DuckDB is slow to load.
    from .recordings.history import History

    return History(Folder(paths[0]), settings)


def _job(
    stack: ExitStack, settings: ReplaySettings, source: _Source, overwrite: bool, start_logging: Callable[[], None]
) -> _Job:
    stack.enter_context(owning(folder := Folder(settings.out)))
    finish_replacing(folder)
    if overwrite and has_history(folder):
        stack.enter_context(owning(target := replacement_of(folder)))
        settings, resuming = settings.model_copy(update={"out": target.path}), _began(target, settings, source)
    else:
        target, resuming = folder, not overwrite and _began(folder, settings, source)
        if not resuming and has_history(folder):
            raise InputError(_refusal(folder, settings, source()))
    process = ProcessContext(settings, 0, stack.enter_context(local_addresses(settings)))
    if resuming:
        upgrade(target)
        if target.progress().finished:
            _log.info("%s already holds this replay.", target.path)
            return _Job(folder, process, resuming, None)
    return _Job(folder, process, resuming, stack.enter_context(LocalProcesses(process, _follow, start_logging)))


def _began(folder: Folder, settings: ReplaySettings, source: _Source) -> bool:
    """Whether the folder holds this very replay, whole or in part."""
    if not folder.manifest_file.exists():
        return False
    return not changed_setting(stored := folder.manifest(), settings) and stored.source == source()


def _refusal(folder: Folder, settings: ReplaySettings, source: dict[str, Any]) -> str:
    stored = folder.manifest()
    inputs = [name for name in ("readings", "devices", "links") if stored.source.get(name) != source[name]]
    made = "by `spacefluid run`" if "topic" in stored.source else f"from other {(inputs or ['readings'])[0]}"
    made = f"with {changed}" if (changed := changed_setting(stored, settings)) else made
    return f"{folder.path} was made {made}; give --overwrite to replace it, or another --out."


def _run(process: ProcessContext, others: LocalProcesses, watcher: Watcher) -> None:
    total = process.plan.spool.readings

    def meanwhile() -> None:
        others.check()
        progress = process.status.now.progress
        watcher.report("Electing", progress.used + progress.superseded, total)

    flow, sink = replay_flow(process)
    interval = snapshot_interval(process, _SECONDS_BETWEEN_SNAPSHOTS)
    with leading(process):
        if execute(flow, process, interval, watcher.interruption, meanwhile):
            sink.publish_last()
    if not process.folder.progress().finished:
        raise SpacefluidError(INTERRUPTED)
    others.wait()


def _finish(folder: Folder, interruption: Interruption) -> None:
    add_empty_files(folder, tables_of(folder.manifest().settings))
    tidy(folder, thorough=False, patience=_SECONDS_FOR_QUERIES, should_stop=lambda: bool(interruption))
    # A finished replay has nothing to recover.
    for name in (SPOOL, PLACED, "recovery", "fleets", "staging", ASIDE, "signals"):
        remove(folder.state / name)


def _age(job: _Job, interruption: Interruption, report: Report) -> None:
    """Last, because every copy must have a day before it ages."""
    if (settings := job.process.settings).ages:
        report("Ageing", 0, None)
        problems = tidy(job.folder, ages=settings, should_stop=interruption.__bool__).problems(job.folder.path)
        if interruption or problems:
            raise SpacefluidError(INTERRUPTED if interruption else " ".join(problems))


def _replace(jobs: list[_Job]) -> None:
    for job in jobs:
        if not (progress := (new := job.process.folder).progress()).used:
            why = why_nothing_was_used(progress, new)
            remove(new.path)
            raise SpacefluidError(f"{why} {job.folder.path} keeps its history.")
    for job in jobs:
        swap_in_replacement(job.folder)


def _follow(process: ProcessContext, interruption: Interruption) -> None:
    flow, _ = replay_flow(process)
    sharing = SharedReading(process, Watcher(interruption, lambda *_: None))
    if wait_for_first(process, interruption, sharing.help_if_invited):
        release_memory()
        execute(flow, process, snapshot_interval(process, _SECONDS_BETWEEN_SNAPSHOTS), interruption, lambda: None)
