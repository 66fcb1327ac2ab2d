"""Runs the flow on a Kafka topic, with all that goes on beside it."""

import logging
import threading
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from datetime import timedelta

from ..connectors.kafka.client import Client, open_client
from ..connectors.kafka.outbox_sender import OutboxSender
from ..connectors.kafka.output_topics import ensure_topics
from ..connectors.store.claim import changed_setting, has_history, owning, start_afresh, stored_settings, write_manifest
from ..connectors.store.folder import Folder, Manifest, Progress
from ..connectors.store.upkeep import repair, tidy
from ..schemas.errors import InputError, SpacefluidError
from ..schemas.settings import Settings
from .dataflow import stream_flow
from .monitoring.endpoints import monitoring
from .monitoring.journal import Journal
from .monitoring.status import Report
from .runtime.background import all_done, in_background
from .runtime.cluster import LocalProcesses, leading, local_addresses, wait_for_first
from .runtime.context import ProcessContext
from .runtime.execution import execute, snapshot_interval, wait_for
from .runtime.failures import failures
from .runtime.fleet_files import FleetWatch, read_topology
from .runtime.interruption import Interruption
from .steps.kafka_source import KafkaSource, first_source

_SECONDS_BETWEEN_FLEET_LOOKS = 0.5
_SECONDS_BETWEEN_MERGES = 10

_log = logging.getLogger(__name__)


def run(
    settings: Settings,
    interruption: Interruption,
    *,
    report: Report = lambda *_: None,
    start_logging: Callable[[], None] = lambda: None,
) -> Progress | None:
    """The folder's counts when the run has ended, or None on a process other than the first."""
    process = ProcessContext(settings, settings.process_id or 0, settings.addresses or local_addresses(settings))
    if not process.is_first:
        _log.info("Waiting for process 0 to open %s, which all processes must share.", settings.out)
        _follow(process, interruption)
        return None

    folder, client = process.folder, open_client(settings)
    with owning(folder):
        resuming = _is_same_stream(folder, settings) and not _starts_elsewhere(folder, settings)
        watch = FleetWatch(settings, process.fleets)
        with LocalProcesses(process, _follow, start_logging) as others:
            # Side by side, so that a large fleet does not delay word of a wrong broker or topic.
            linking = in_background(read_topology, settings)
            reaching = in_background(first_source, client, settings, resuming)
            if not all_done(interruption, linking, reaching):
                return folder.progress()
            topology, source = linking.result(), reaching.result()
            ensure_topics(client, settings)
            manifest = Manifest(settings=stored_settings(settings), source=source)
            if resuming:
                manifest.source = folder.manifest().source
                repair(folder)
            else:
                start_afresh(folder, manifest)
            process.fleets.offer(topology)
            write_manifest(folder, manifest)
            _log.info("Reading %s for %d devices into %s.", settings.topic, len(topology), folder.path)
            _lead(process, settings, client, watch, others, interruption, report)
        return folder.progress()


def _is_same_stream(folder: Folder, settings: Settings) -> bool:
    """Refuses settings under which the stored rows would mean something else."""
    if not folder.manifest_file.exists():
        return False
    stored = folder.manifest()
    changed = changed_setting(stored, settings, stream=True)
    topic = stored.source.get("topic")
    if topic == settings.topic and not changed:
        if has_history(folder) and not (folder.state / "recovery").exists():
            raise SpacefluidError(
                f"{folder.state / 'recovery'} is missing; restore the whole folder, or use a new --out."
            )
        return True
    if not has_history(folder):
        return False
    made = f"with {changed or f'--topic {topic}, not {settings.topic}'}" if topic else "by a replay"
    raise InputError(f"{folder.path} was made {made}; its history cannot go on so. Use another --out for a new one.")


def _starts_elsewhere(folder: Folder, settings: Settings) -> bool:
    """A folder that has read nothing yet may be given another --from."""
    first = folder.manifest().source["from"]
    if "start" not in settings.model_fields_set or settings.start == first:
        return False
    if has_history(folder):
        _log.warning("--from is passed over: %s began from %s, and goes on from where it stopped.", folder.path, first)
    return not has_history(folder)


def _lead(
    process: ProcessContext,
    settings: Settings,
    client: Client,
    watch: FleetWatch,
    others: LocalProcesses,
    interruption: Interruption,
    report: Report,
) -> None:
    folder, status = process.folder, process.status
    journal = Journal(settings, status, report)
    interval = _interval(process, settings)
    sender = OutboxSender(client, settings, folder, status.published, failures.put)

    def meanwhile() -> None:
        others.check()
        journal.look()

    def upkeep() -> None:
        process.fleets.forget_before(folder.progress().fleet_revision or 0)
        tidy(folder, keep=settings.keep, thorough=False, patience=2, should_stop=lambda: bool(interruption))

    kafka = KafkaSource(process, settings, client, folder.manifest().source)
    flow, sink = stream_flow(process, settings, kafka)
    with (
        closing(kafka.reader),
        monitoring(settings, status, interval, sender, watch),
        _repeating(_SECONDS_BETWEEN_FLEET_LOOKS, watch.look),
        _repeating(_SECONDS_BETWEEN_MERGES, upkeep),
        leading(process),
    ):
        if not execute(flow, process, interval, interruption, meanwhile):
            return
        sink.publish_last()
        sender.finish()
        if status.now.complete:
            journal.conclude()
        else:
            # Another process may have been the one that was told to stop.
            interruption.ask()
    if not interruption:
        upkeep()
    if not wait_for(sender.thread, interruption, lambda: report("Sending samples", 0, None)) and sender.waiting():
        _log.warning("Some samples have not reached Kafka yet; the next start sends them.")


def _follow(process: ProcessContext, interruption: Interruption) -> None:
    settings = process.settings
    assert isinstance(settings, Settings)
    if not wait_for_first(process, interruption):
        return
    _is_same_stream(process.folder, settings)
    kafka = KafkaSource(process, settings, open_client(settings), process.folder.manifest().source)
    with closing(kafka.reader):
        execute(
            stream_flow(process, settings, kafka)[0], process, _interval(process, settings), interruption, lambda: None
        )


def _interval(process: ProcessContext, settings: Settings) -> timedelta:
    """A tick is published two snapshots after it closes, which matters only in a live stream."""
    return snapshot_interval(process, 1 if settings.drain else 0.3)


@contextmanager
def _repeating(seconds: float, chore: Callable[[], None]) -> Iterator[None]:
    """A chore that fails is reported and tried again; it never stops the flow."""
    ended = threading.Event()

    def repeat() -> None:
        last_problem = ""
        while not ended.wait(seconds):
            try:
                chore()
            except Exception as error:
                if str(error) != last_problem:
                    _log.error("Upkeep failed, and will be tried again: %s", error)
                last_problem = str(error)

    thread = threading.Thread(target=repeat, name="spacefluid-chore", daemon=True)
    thread.start()
    try:
        yield
    finally:
        ended.set()
        thread.join(0.5)
