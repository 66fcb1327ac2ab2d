"""The dataflows. Wiring only.

file ---------------------+
                          +-> close ticks -> elect -> episodes -> tally -> encode -> tables and outbox
Kafka -> decode -> admit -+        ^                                                     |
                                   +--------------------- feedback <---------------------+
"""

from functools import partial

import bytewax.operators as op
from bytewax.dataflow import Dataflow, Stream

from ..schemas.settings import Settings
from . import names
from .rounds import elect_in_rounds
from .runtime.context import ProcessContext
from .steps.admission import Admission, Decoding
from .steps.closing import Closing
from .steps.encode import Encode
from .steps.episodes import Episodes
from .steps.file_source import FileSource
from .steps.items import Elected, Intake
from .steps.kafka_source import KafkaSource
from .steps.operators import Call, calls, fleet_step, source
from .steps.savings import Saving
from .steps.settled import Settled
from .steps.sink import SinkFeedback, Tables, TableSink


def replay_flow(process: ProcessContext) -> tuple[Dataflow, TableSink]:
    flow = Dataflow(names.FLOW)
    intake = source(names.FILE, flow, process.control, _on_first(process), lambda _, state: FileSource(process, state))
    groups, reports = _elect(flow, process, intake)
    return flow, _write(process, groups, reports)


def stream_flow(process: ProcessContext, settings: Settings, kafka: KafkaSource) -> tuple[Dataflow, TableSink]:
    flow = Dataflow(names.FLOW)
    messages = source(names.KAFKA, flow, process.control, kafka.lanes(), kafka.lane)
    decoded = op.flat_map_batch("decode", messages, Decoding(settings))
    intake = fleet_step(names.ADMIT, [decoded], partial(Admission, settings, process.fleets))
    groups, reports = _elect(flow, process, intake)
    encoded = fleet_step(names.ENCODE, [groups], partial(Encode, settings, process.fleets))
    return flow, _write(process, encoded, reports)


def _elect(
    flow: Dataflow, process: ProcessContext, intake: Stream[Intake]
) -> tuple[Stream[Elected], list[Stream[Call[Tables]]]]:
    """Groups of elected ticks, and the counts and reports that pass the election by."""
    settings, fleets = process.settings, process.fleets
    beats = source(names.FEEDBACK, flow, process.control, _on_first(process), lambda *_: SinkFeedback(process.status))
    written = op.filter_map("written", beats, lambda beat: beat.written)
    inputs = [calls("intake", intake, Closing.take), calls("room", written, Closing.note_written)]
    released = fleet_step(names.CLOSE, inputs, partial(Closing, settings, fleets))
    closed = op.flat_map("closed", released, lambda release: release.groups)
    if settings.engine == "rounds":
        groups = elect_in_rounds(flow, process, closed, written)
    else:
        groups = fleet_step(names.SETTLE, [closed], partial(Settled, settings, fleets))
    groups = fleet_step(names.EPISODES, [groups], partial(Episodes, settings, fleets))
    return fleet_step(names.TALLY, [groups], partial(Saving, settings, fleets)), [
        calls("intake_reports", op.map("intake_report", intake, lambda taken: taken.report), Tables.note_intake),
        calls("closing_reports", op.map("closing_report", released, lambda closed: closed.report), Tables.note_closing),
        calls("heartbeats", beats, Tables.note_heartbeat),
    ]


def _write(process: ProcessContext, groups: Stream[Elected], reports: list[Stream[Call[Tables]]]) -> TableSink:
    sink = TableSink(partial(Tables, process) if process.is_first else None)
    merged = op.merge("tables_merge", calls("groups", groups, Tables.write_group), *reports)
    op.output(names.TABLES, op.key_on("tables_key", merged, lambda _: names.FLEET), sink)
    return sink


def _on_first(process: ProcessContext) -> list[str]:
    return [names.FLEET] if process.is_first else []
