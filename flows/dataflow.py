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
from .monitoring.status import Status
from .rounds import elect_in_rounds
from .runtime.backpressure import pace_replay, pace_stream
from .runtime.context import ProcessContext
from .steps.admission import Admission, Decoding
from .steps.closing import Closing
from .steps.encode import Encode
from .steps.file_source import FileSource
from .steps.items import Admitted, Closed, ClosingReport, Counted, End, Heartbeat, WatermarkReport, Written
from .steps.kafka_source import KafkaSource
from .steps.operators import FLEET, fleet_step, only, source
from .steps.settled import Settled
from .steps.sink import SinkFeedback, Tables, TableSink

_NAME = "spacefluid"


def replay_flow(process: ProcessContext) -> tuple[Dataflow, TableSink]:
    flow = Dataflow(_NAME)
    intake = source("file", flow, process.control, _on_first(process), lambda _, state: FileSource(process, state))
    groups, reports = _elect(flow, process, intake)
    return flow, _write(process, [groups, *reports], partial(pace_replay, process))


def stream_flow(process: ProcessContext, settings: Settings, kafka: KafkaSource) -> tuple[Dataflow, TableSink]:
    flow = Dataflow(_NAME)
    messages = source("kafka", flow, process.control, kafka.lanes(), kafka.lane)
    decoded = op.flat_map_batch("decode", messages, Decoding(settings))
    intake = fleet_step("admit", [decoded], partial(Admission, settings, process.fleets))
    groups, reports = _elect(flow, process, intake)
    told = fleet_step("tell", [groups], partial(Encode, settings))
    return flow, _write(process, [told, *reports], partial(pace_stream, process))


def _elect(flow: Dataflow, process: ProcessContext, intake: Stream[Any]) -> tuple[Stream[Any], list[Stream[Any]]]:
    """Groups of elected ticks, and the counts and reports that pass the election by."""
    settings, fleets = process.settings, process.fleets
    pulse = source("pulse", flow, process.control, _on_first(process), lambda *_: SinkFeedback(process.status))
    written = only("written", pulse, Written)
    admitted = only("admitted", intake, Admitted, End)
    closing = fleet_step("close", [admitted, written], partial(Closing, settings, fleets))
    closed = only("closed", closing, Closed)
    if settings.engine == "rounds":
        groups = elect_in_rounds(flow, process, closed, written)
    else:
        groups = fleet_step("settle", [closed], partial(Settled, settings, fleets))
    return groups, [
        only("intake_reports", intake, Counted, WatermarkReport),
        only("closing_reports", closing, Counted, ClosingReport),
        only("heartbeats", pulse, Heartbeat),
    ]


def _write(process: ProcessContext, streams: list[Stream[Any]], pace: Callable[[Status], None]) -> TableSink:
    sink = TableSink(
        partial(Tables, process.folder, process.fleets, process.status, pace) if process.is_first else None
    )
    op.output("tables", op.key_on("tables_key", op.merge("tables_merge", *streams), lambda _: FLEET), sink)
    return sink


def _on_first(process: ProcessContext) -> list[str]:
    return [FLEET] if process.is_first else []
