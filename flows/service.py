"""Runs the flow on a Kafka topic, with all that goes on beside it."""

import logging
import threading
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from datetime import timedelta

from ..connectors.kafka.client import Client, open_client
from ..connectors.kafka.outbox_sender import OutboxSender
from ..connectors.kafka.outputs.keeper import TopicKeeper
from ..connectors.store.claim import owning
from ..connectors.store.folder import Progress
from ..connectors.store.replacement import finish_replacing
from ..connectors.store.upkeep import tidy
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
from .runtime.lake_copy import LakeCopy
from .runtime.resuming import open_stream, refuse_other_history, stored_start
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
    lake = LakeCopy(settings)
    with owning(folder):
        finish_replacing(folder)
        refuse_other_history(folder, settings)
        began = stored_start(folder, settings)
        watch = FleetWatch(settings, process.fleets)
        with LocalProcesses(process, _follow, start_logging) as others:
            # Side by side, so that a large fleet does not delay word of a wrong broker or topic.
            linking = in_background(read_topology, settings)
            reaching = in_background(first_source, client, settings, began is not None)
            if not all_done(interruption, linking, reaching):
                return folder.progress()
            topology, source = linking.result(), reaching.result()
            keeper = TopicKeeper(client, settings, topology, began or source)
            open_stream(process, settings, topology, began or source)
            _log.info("Reading %s for %d devices into %s.", settings.topic, len(topology), folder.path)
            lake.start()
            _lead(process, settings, client, keeper, watch, others, interruption, report)
            lake.finish(interruption, report)
        return folder.progress()


def _lead(
    process: ProcessContext,
    settings: Settings,
    client: Client,
    keeper: TopicKeeper,
    watch: FleetWatch,
    others: LocalProcesses,
    interruption: Interruption,
    report: Report,
) -> None:
    folder, status = process.folder, process.status
    journal = Journal(settings, status, report)
    interval = _interval(process, settings)
    sender = OutboxSender(client, settings, keeper, status.published, failures.put)

    reported: set[str] = set()

    def meanwhile() -> None:
        others.check()
        journal.look()

    def upkeep() -> None:
        process.fleets.forget_before(folder.progress().fleet_revision or 0)
        done = tidy(folder, keep=settings.keep, thorough=False, patience=2, should_stop=lambda: bool(interruption))
        for damage in set(map(str, done.damage)) - reported:
            _log.error("%s", damage)
            reported.add(damage)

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
    refuse_other_history(process.folder, settings, joining=True)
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
