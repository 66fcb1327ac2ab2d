"""Runs the flow on a Kafka topic, with all that goes on beside it."""

import logging
from collections.abc import Callable, Sequence
from contextlib import ExitStack, closing
from datetime import timedelta
from functools import partial

from ..connectors.kafka.client import Client, open_client
from ..connectors.kafka.outbox_sender import OutboxSender
from ..connectors.kafka.outputs.keeper import TopicKeeper
from ..connectors.store.claim import owning
from ..connectors.store.folder import Progress
from ..connectors.store.replacement import finish_replacing
from ..connectors.store.signals import owning_signals, shared_lanes
from ..schemas.settings import Settings
from ..schemas.words import Report
from .chores import Upkeep, repeating
from .cluster.context import ProcessContext
from .cluster.processes import LocalProcesses, leading, leave_logging, local_addresses, wait_for_first
from .cluster.running import execute, snapshot_interval
from .dataflow import stream_flow
from .monitoring.endpoints import monitoring
from .monitoring.journal import Journal
from .resuming import open_stream, refuse_other_history, stored_start
from .runtime.background import all_done, in_background
from .runtime.copies import Copies
from .runtime.execution import wait_for
from .runtime.failures import failures
from .runtime.interruption import Interruption
from .sources.fleet import FleetWatch
from .sources.kafka import first_source

_SECONDS_BETWEEN_FLEET_LOOKS = 0.5
_SECONDS_BETWEEN_MERGES = 10

_log = logging.getLogger(__name__)


def run(
    settings: Settings,
    interruption: Interruption,
    *,
    signals: Sequence[Settings] = (),
    report: Report = lambda *_: None,
    start_logging: Callable[[], None] = leave_logging,
) -> Progress | None:
    """`settings` are those of the first of any `signals`.

    Returns its folder's counts when the run has ended, or None on a process other than the first.
    """
    with ExitStack() as stack:
        addresses = settings.addresses or stack.enter_context(local_addresses(settings))
        process = ProcessContext(settings, settings.process_id or 0, addresses, tuple(signals))
        process.roll_call.hold_port()
        if not process.is_first:
            _log.info("Waiting for process 0 to open %s, which all processes must share.", process.folder.path)
            _follow(process, interruption)
            return None

        client, copies = open_client(settings), [Copies(member.settings) for member in process.members]
        if signals:
            stack.enter_context(owning_signals(process.folder))
        for member in process.members:
            stack.enter_context(owning(member.folder))
            finish_replacing(member.folder)
            refuse_other_history(member)
        watch = FleetWatch(process, client)
        others = stack.enter_context(LocalProcesses(process, _follow, start_logging))
        if keepers := _open(process, client, watch, interruption):
            for copy in copies:
                copy.start()
            _lead(process, client, keepers, watch, others, interruption, report)
            for copy in copies:
                copy.finish(interruption, report)
        return process.members[0].folder.progress()


def _open(process: ProcessContext, client: Client, watch: FleetWatch, interruption: Interruption) -> list[TopicKeeper]:
    """Make each signal's folder and topics ready. Nothing if a stop was asked for meanwhile."""
    members, settings = process.members, process.stream
    starts = [stored_start(member.folder, member.stream) for member in members]
    # Side by side, so that a large fleet does not delay word of a wrong broker or topic.
    linking, reaching = in_background(watch.first), in_background(first_source, client, settings, all(starts))
    if not all_done(interruption, linking, reaching):
        return []
    topologies, source = linking.result(), reaching.result()
    if process.signals:
        source["lanes"] = shared_lanes(process.folder, source["lanes"])
    plans = list(zip(members, topologies, (start or source for start in starts), strict=True))
    keepers = [TopicKeeper(client, member.stream, topology, start) for member, topology, start in plans]
    for member, topology, start in plans:
        open_stream(member, topology, start)
    fleet = "the devices that it names" if settings.moves else f"{len(topologies[0])} devices"
    _log.info("Reading %s for %s into %s.", settings.topic, fleet, process.folder.path)
    return keepers


def _lead(
    process: ProcessContext,
    client: Client,
    keepers: list[TopicKeeper],
    watch: FleetWatch,
    others: LocalProcesses,
    interruption: Interruption,
    report: Report,
) -> None:
    members, interval = process.members, _interval(process)
    journals = [
        Journal(member.stream, member.status, report if member is members[0] else lambda *_: None, member.label)
        for member in members
    ]
    senders = {
        member: OutboxSender(client, member.stream, keeper, member.status.published, failures.put)
        for member, keeper in zip(members, keepers, strict=True)
    }
    upkeeps = [Upkeep(member, interruption) for member in members]

    def meanwhile() -> None:
        others.check()
        for journal in journals:
            journal.look()

    flow, kafka, sinks = stream_flow(process, client)
    with (
        closing(kafka),
        monitoring(process.stream, senders, interval, watch),
        repeating(_SECONDS_BETWEEN_FLEET_LOOKS, [watch.look]),
        repeating(_SECONDS_BETWEEN_MERGES, upkeeps),
        leading(process),
    ):
        if not execute(flow, process, interval, interruption, meanwhile):
            return
        for sink, sender in zip(sinks, senders.values(), strict=True):
            sink.publish_last()
            sender.finish()
        if process.complete:
            for journal in journals:
                journal.conclude()
        else:
            # Another process may have been the one that was told to stop.
            interruption.ask()
    for upkeep in () if interruption else upkeeps:
        upkeep(hurried=True)
    sending = partial(report, "Sending samples", 0, None)
    if [
        sender for sender in senders.values() if not wait_for(sender.thread, interruption, sending) and sender.waiting()
    ]:
        _log.warning("Some samples have not reached Kafka yet; the next start sends them.")


def _follow(process: ProcessContext, interruption: Interruption) -> None:
    if not wait_for_first(process, interruption):
        return
    for member in process.members:
        refuse_other_history(member, joining=True)
    flow, kafka, _ = stream_flow(process, open_client(process.stream))
    with closing(kafka):
        execute(flow, process, _interval(process), interruption, lambda: None)


def _interval(process: ProcessContext) -> timedelta:
    """A tick is published two snapshots after it closes, which matters only in a live stream."""
    return snapshot_interval(process, 1 if process.stream.drain else 0.3)
