"""The `rounds` engine with a key for each device's state, which `--key-by-device` asks for:

    closed ticks -> barrier -- links ------------------+
                       |                               v
                       +-> districts => wake -> device -> join links -> mail -> districts
    elected ticks <- barrier <-- outcomes, by way of the districts

A device knows its own reading and its mail, and nothing else. What it broadcasts reaches its neighbours through a join
with the link table. bytewax has no cycles, so each process closes the loop itself (=>): its district is a sink that
sorts mail into inboxes and feeds a source. Districts keep rounds in step among themselves, by counts; no mail passes
through the barrier.

Only the barrier has state to recover: the readings of unsettled ticks. After a crash their rounds begin again, and
since rounds run in lockstep they end with the same regions, rounds and messages.
"""

from functools import partial

import bytewax.operators as op
from bytewax.dataflow import Dataflow, Stream

from ...sampler.strategies.protocol import Rule
from .. import names
from ..cluster.context import ProcessContext
from ..items import Elected, Piece, Written
from ..runtime.failures import guarded
from ..runtime.operators import fleet_step, merged, only
from .barrier import Barrier
from .devices import DeviceStep, LinkJoin
from .districts import District, DistrictSink, DistrictSource, bundle_mail
from .mail import Answers, Begin, Links, Wake, Woken


def elect_by_device(flow: Dataflow, process: ProcessContext, closed: Stream[Piece | Written]) -> Stream[Elected]:
    district, rule = District(), Rule(process.settings)
    # The loop carries all kinds of item in one stream, since their order matters.
    looped = op.input("loop", flow, DistrictSource(process, district))
    heard = merged("heard", closed, only("answers", looped, Answers))
    barrier = fleet_step(names.GATHER, heard, partial(Barrier, process.plan))

    woken = op.merge("woken", only("wakes", looped, Wake), only("roll_call", barrier, Wake))
    wakes = op.key_on("wakes_by_device", woken, lambda wake: wake.device_id)
    replies = op.stateful_batch(names.DEVICE, wakes, guarded(lambda _: DeviceStep(rule, process.number)))
    links = op.key_on("links_by_device", only("links", barrier, Links), lambda links: links.device_id)
    addressed = op.stateful_batch(names.JOIN_LINKS, op.merge("join_merge", replies, links), lambda _: LinkJoin())
    mail = op.flat_map_batch("bundle_mail", addressed, guarded(bundle_mail))

    post = op.merge("post", mail, only("begins", barrier, Begin), only("counts", looped, Woken))
    by_district = op.key_on("post_by_district", post, lambda item: str(item.district))
    op.output(names.DISTRICTS, by_district, DistrictSink(process, district))
    return only("settled_groups", barrier, Elected)
