"""The dataflows. Wiring only; the names of the flow and its steps are keys of the stored recovery state.

file ---------------------+
                          +-> close ticks -> elect (settled or rounds) -> tell -> tables and outbox
Kafka -> decode -> admit -+        ^                                                  |
                                   +------------------- pulse <-----------------------+
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import bytewax.operators as op
from bytewax.dataflow import Dataflow, Stream

from ..schemas.settings import Settings
from .admission import Admission, Decoding
from .closing import Closing
from .file_source import FileSource
from .items import Admitted, ClockReport, Closed, ClosingReport, Counted, End, Heartbeat, Written
from .kafka_source import KafkaSource
from .member import Member
from .pacing import pace_replay, pace_stream
from .rounds import elect_in_rounds
from .settled import Settled
from .sink import Pulse, Tables, TableSink
from .status import Status
from .steps import FLEET, fleet_step, only, source
from .telling import Telling

_NAME = "spacefluid"


def replay_flow(member: Member) -> tuple[Dataflow, TableSink]:
    flow = Dataflow(_NAME)
    intake = source("file", flow, member.signals, _on_first(member), lambda _, state: FileSource(member, state))
    groups, reports = _elect(flow, member, intake)
    return flow, _write(member, [groups, *reports], partial(pace_replay, member))


def stream_flow(member: Member, settings: Settings, kafka: KafkaSource) -> tuple[Dataflow, TableSink]:
    flow = Dataflow(_NAME)
    messages = source("kafka", flow, member.signals, kafka.lanes(), kafka.lane)
    decoded = op.flat_map_batch("decode", messages, Decoding(settings))
    intake = fleet_step("admit", [decoded], partial(Admission, settings, member.fleets))
    groups, reports = _elect(flow, member, intake)
    told = fleet_step("tell", [groups], partial(Telling, settings))
    return flow, _write(member, [told, *reports], partial(pace_stream, member))


def _elect(flow: Dataflow, member: Member, intake: Stream[Any]) -> tuple[Stream[Any], list[Stream[Any]]]:
    """Groups of elected ticks, and the counts and reports that pass the election by."""
    settings, fleets = member.settings, member.fleets
    pulse = source("pulse", flow, member.signals, _on_first(member), lambda *_: Pulse(member.status))
    written = only("written", pulse, Written)
    admitted = only("admitted", intake, Admitted, End)
    closing = fleet_step("close", [admitted, written], partial(Closing, settings, fleets))
    closed = only("closed", closing, Closed)
    if settings.engine == "rounds":
        groups = elect_in_rounds(flow, member, closed, written)
    else:
        groups = fleet_step("settle", [closed], partial(Settled, settings, fleets))
    return groups, [
        only("intake_reports", intake, Counted, ClockReport),
        only("closing_reports", closing, Counted, ClosingReport),
        only("heartbeats", pulse, Heartbeat),
    ]


def _write(member: Member, streams: list[Stream[Any]], pace: Callable[[Status], None]) -> TableSink:
    sink = TableSink(partial(Tables, member.folder, member.fleets, member.status, pace) if member.is_first else None)
    op.output("tables", op.key_on("tables_key", op.merge("tables_merge", *streams), lambda _: FLEET), sink)
    return sink


def _on_first(member: Member) -> list[str]:
    return [FLEET] if member.is_first else []
