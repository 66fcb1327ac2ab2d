"""The dataflow. Wiring only: all that differs between modes is in the `Plan`.

source -> decode -> admit -> release => close -> gather -> elect -> tally -> stage => join -> commit
          per lane  per signal          per shard                                     per signal
                             ^---------------------------- written ---------------------------+

A replay's source stands in for the first three steps. Epochs are the whole flow's, so a durable snapshot of the commit
proves all shards durable.
"""

from functools import partial

import bytewax.operators as op
from bytewax.dataflow import Dataflow, Stream

from ..connectors.kafka.client import Client
from ..connectors.kafka.reader import Survey
from . import names
from .by_device.wiring import elect_by_device
from .cluster.backpressure import pace
from .cluster.context import ProcessContext
from .items import Arrival, CloseTicks, ClosingReport, Intake, IntakeReport, LeftOut, Piece, Readings, Written
from .runtime.failures import guarded
from .runtime.keys import shard_keys
from .runtime.operators import Chain, Sink, fleet_step, merged, only, shard_step, sink, source, within
from .sources.feedback import Feedback
from .sources.kafka import KafkaSource
from .sources.spool import SpoolSource
from .steps.admit import Admitting
from .steps.close import Closing
from .steps.commit import Committing
from .steps.decode import Decoding
from .steps.elect import Electing
from .steps.gather import Gathering
from .steps.join import Joining
from .steps.release import Releasing
from .steps.stage import Staging
from .steps.tally import Tallying


def replay_flow(process: ProcessContext) -> tuple[Dataflow, Sink]:
    flow, stopping, here = Dataflow(names.FLOW), process.control.is_stopping, _on_first(process)
    intake = source(names.FILE, flow, stopping, here, lambda _, state: SpoolSource(process.plan, process.status, state))
    return flow, _sample(flow, process, intake)


def stream_flow(process: ProcessContext, client: Client) -> tuple[Dataflow, KafkaSource, list[Sink]]:
    """With a sink for each signal. The caller closes the source."""
    flow, kafka, sinks = Dataflow(names.FLOW), KafkaSource(process, client), []
    fetched = source(names.KAFKA, flow, process.control.is_stopping, kafka.lanes(), kafka.lane)
    decoded = op.flat_map_batch("decode", fetched, guarded(Decoding([each.stream for each in process.members]).handle))

    def wire(signal: int, flow: Dataflow, decoded: Stream[tuple[int, Arrival | Survey]]) -> None:
        member = process.members[signal]
        own = op.filter_map("own", decoded, lambda pair: pair[1] if pair[0] == signal else None)
        intake = fleet_step(names.ADMIT, own, partial(Admitting, member.plan, member.stream))
        sinks.append(_sample(flow, member, intake))

    for signal, member in enumerate(process.members):
        within(names.of_signal(member.key), flow, decoded, partial(wire, signal))
    return flow, kafka, sinks


def _sample(flow: Dataflow, process: ProcessContext, intake: Stream[Intake]) -> Sink:
    """From `release` on, for one signal."""
    plan, keys, here = process.plan, shard_keys(len(process.plan.shards)), _on_first(process)
    feedback = source(names.FEEDBACK, flow, process.control.is_stopping, here, lambda *_: Feedback(process.status))
    written = only("written", feedback, Written)

    released = fleet_step(names.RELEASE, merged("intake", intake, written), partial(Releasing, plan))
    closed = shard_step(names.CLOSE, only("orders", released, Readings, CloseTicks), keys, partial(Closing, plan))
    pieces = merged("roused", only("pieces", closed, Piece), written)
    if plan.settings.key_by_device:
        groups, steps = elect_by_device(flow, process, pieces), {}
    else:
        groups, steps = shard_step(names.GATHER, pieces, keys, partial(Gathering, plan)), {"elect": Electing}
    staged = shard_step(names.SHARD, groups, keys, partial(Chain, plan, steps | {"tally": Tallying, "stage": Staging}))
    joined = fleet_step(names.JOIN, staged, partial(Joining, plan))

    reports, left_out = only("reports", released, IntakeReport, ClosingReport), only("left_out", closed, LeftOut)
    ends = merged("ends", joined, reports, left_out, feedback)
    return sink(names.COMMIT, ends, here, partial(Committing, plan, process.status, partial(pace, process)))


def _on_first(process: ProcessContext) -> list[str]:
    return [names.FLEET] if process.is_first else []
