"""The dataflows. Wiring only.

file ---------------------+
                          +-> close ticks -> elect -> episodes -> tally -> encode -> tables and outbox
Kafka -> decode -> admit -+        ^                                                     |
                                   +--------------------- feedback <---------------------+

With several tiles, tiles/wiring.py takes the place of the steps from "close ticks" to "encode".
"""

from dataclasses import replace
from functools import partial

import bytewax.operators as op
from bytewax.dataflow import Dataflow, Stream

from ..connectors.kafka.client import Client
from ..connectors.kafka.reader import Survey
from ..connectors.tiles.fleets import TiledFleets
from ..schemas.settings import Settings
from . import names
from .by_device.wiring import elect_in_rounds
from .cluster.context import ProcessContext
from .engines.settled import Settled
from .fleets.fixed import Seating
from .fleets.moving import OpenAdmission
from .fleets.placing import Placing
from .fleets.tracks import Tracks
from .items import Elected, Intake, Release
from .runtime.operators import Call, calls, fleet_step, scoped, source
from .sources.kafka import KafkaSource
from .sources.signals import SharedDecoding, SharedSource
from .sources.spool import FileSource
from .steps.admit import Admission, Arrival, Decoding
from .steps.commit import SinkFeedback, Tables, TableSink
from .steps.encode import Encode
from .steps.episodes import Episodes
from .steps.release import Closing
from .steps.tally import Saving
from .tiles.conducting import Conductor
from .tiles.source import TickSource
from .tiles.wiring import elect_in_tiles


def replay_flow(process: ProcessContext) -> tuple[Dataflow, TableSink]:
    flow = Dataflow(names.FLOW)
    spool = TickSource if isinstance(process.fleets, TiledFleets) else FileSource
    intake = source(names.FILE, flow, process.control, _on_first(process), lambda _, state: spool(process, state))
    return flow, _write(process, *_elect(flow, process, intake))


def stream_flow(
    process: ProcessContext, client: Client
) -> tuple[Dataflow, KafkaSource | SharedSource, list[TableSink]]:
    """With a sink for each signal. The caller closes the source."""
    flow, sinks = Dataflow(names.FLOW), []
    if not process.signals:
        kafka = KafkaSource(process, process.stream, client, process.folder.manifest().source)
        messages = source(names.KAFKA, flow, process.control, kafka.lanes(), kafka.lane)
        return flow, kafka, [_sample(flow, process, op.flat_map_batch("decode", messages, Decoding(process.stream)))]

    shared = SharedSource(process, client)
    lots = source(names.KAFKA, flow, process.control, shared.lanes(), shared.lane)
    decoded = op.flat_map_batch("decode", lots, SharedDecoding(process))

    def wire(number: int, flow: Dataflow, decoded: Stream[tuple[int, Arrival | Survey]]) -> None:
        own = op.filter_map("own", decoded, lambda pair: pair[1] if pair[0] == number else None)
        sinks.append(_sample(flow, process.members[number], own))

    for number, member in enumerate(process.members):
        scoped(names.of_signal(member.key), flow, decoded, partial(wire, number))
    return flow, shared, sinks


def _sample(flow: Dataflow, process: ProcessContext, decoded: Stream[Arrival | Survey]) -> TableSink:
    """All that a stream does for one signal."""
    settings = process.stream
    gate = OpenAdmission if settings.moves else Admission
    intake = fleet_step(names.ADMIT, [decoded], partial(gate, settings, process.given_fleets.directory))
    return _write(process, *_elect(flow, process, intake))


def _elect(
    flow: Dataflow, process: ProcessContext, intake: Stream[Intake]
) -> tuple[Stream[Elected], list[Stream[Call[Tables]]]]:
    """Groups of elected ticks, and the counts and reports that pass the election by."""
    settings, fleets = process.settings, process.fleets
    beats = source(names.FEEDBACK, flow, process.control, _on_first(process), lambda *_: SinkFeedback(process.status))
    written = op.filter_map("written", beats, lambda beat: beat.written)
    inputs = [calls("intake", intake, Closing.take), calls("room", written, Closing.note_written)]
    if isinstance(fleets, TiledFleets):
        released = fleet_step(names.CLOSE, inputs, partial(Conductor, settings, fleets))
        groups = elect_in_tiles(process, fleets, released)
    else:
        seating = partial(Placing, settings, process.given_fleets) if settings.moves else Seating
        released = fleet_step(names.CLOSE, inputs, partial(Closing, settings, fleets, seating=seating))
        groups = _elect_whole(flow, process, released, written)
    return groups, [
        calls("intake_reports", op.map("intake_report", intake, lambda taken: taken.report), Tables.note_intake),
        calls("closing_reports", op.map("closing_report", released, lambda closed: closed.report), Tables.note_closing),
        calls("heartbeats", beats, Tables.note_heartbeat),
    ]


def _elect_whole(
    flow: Dataflow, process: ProcessContext, released: Stream[Release], written: Stream[int]
) -> Stream[Elected]:
    settings, fleets = process.settings, process.fleets
    closed = op.flat_map("closed", released, lambda release: release.groups)
    if settings.engine == "rounds":
        groups = elect_in_rounds(flow, process, closed, written)
    else:
        groups = fleet_step(names.SETTLE, [closed], partial(Settled, settings, fleets))
    if settings.moves:
        groups = fleet_step(names.TRACKS, [groups], partial(Tracks, settings, fleets))
    groups = fleet_step(names.EPISODES, [groups], partial(Episodes, settings, fleets))
    groups = fleet_step(names.TALLY, [groups], partial(Saving, settings, fleets))
    return fleet_step(names.ENCODE, [groups], partial(Encode, settings)) if isinstance(settings, Settings) else groups


def _write(process: ProcessContext, groups: Stream[Elected], reports: list[Stream[Call[Tables]]]) -> TableSink:
    sink = TableSink(partial(Tables, process) if process.is_first else None)
    # The sink may be on another process, so it is sent only what it writes.
    rows = op.map("rows", groups, lambda group: replace(group, regions=(), topologies=()))
    merged = op.merge("tables_merge", calls("groups", rows, Tables.write_group), *reports)
    op.output(names.TABLES, op.key_on("tables_key", merged, lambda _: names.FLEET), sink)
    return sink


def _on_first(process: ProcessContext) -> list[str]:
    return [names.FLEET] if process.is_first else []
