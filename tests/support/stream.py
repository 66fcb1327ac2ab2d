"""The reader, admission and closing in one process, on Kafka in memory. No thread runs, and no real time passes."""

import json
import pickle
from collections import Counter
from datetime import UTC, datetime

import numpy as np
import pyarrow as pa
from support.memory_kafka import Clock, MemoryKafka

from spacefluid.connectors.kafka.reader import Reader
from spacefluid.connectors.store.fleets import Fleet
from spacefluid.connectors.store.folder import Folder
from spacefluid.flows.items import CloseTicks, Piece, Readings, Written
from spacefluid.flows.plan import Plan
from spacefluid.flows.sources.kafka import Lane
from spacefluid.flows.steps.admit import Admitting
from spacefluid.flows.steps.close import Closing
from spacefluid.flows.steps.decode import Decoding
from spacefluid.flows.steps.release import Releasing
from spacefluid.sampler.fleet.topology import Topology
from spacefluid.schemas.settings import Settings

NOW = 1_800_000_000
LONG_AGO = 1_500_000_000
_LANES = 2


class Stream:
    """Times are Unix seconds. Unless the settings say otherwise, ticks and grace are 10 s, and --idle is 30 s."""

    def __init__(self, devices=24, partitions=3, modern=True, **settings):
        self.kafka, self.clock = MemoryKafka(partitions, modern), Clock(NOW)
        self.devices = range(devices)
        place = {"brokers": "memory", "topic": "readings", "devices": "devices.csv", "out": "out"}
        self._settings = place | {"tick": "10s", "tolerance": 5} | settings
        ids, none = pa.array([f"d{number}" for number in self.devices]), np.empty(0, np.int32)
        topology = Topology.from_pairs(pa.table({"device_id": ids}), none, none)
        self._fleets = _Fleets({1: Fleet(1, topology, ids, np.arange(devices, dtype=np.int32))})
        self.sent, self.ticks, self.late, self.rejected = 0, [], [], Counter()
        self.report = self.closing = None
        self.start({})

    def start(self, state, **changes):
        settings = Settings(**self._settings | changes)
        self.reader = Reader(self.kafka, settings, _LANES, frozenset, self.clock)
        self.lanes = [Lane(self.reader, lane, state.get(lane, {"offsets": {}})) for lane in range(_LANES)]
        plan = Plan(settings, Folder(settings.out))
        plan.fleet.given = plan.shards[0].fleets = self._fleets
        self._decoding = Decoding([settings])
        self._steps = {
            "admit": Admitting(plan, settings, state.get("admit")),
            "release": Releasing(plan, state.get("release")),
            "close": Closing(plan, 0, state.get("close")),
        }

    def state(self):
        stateful = dict(enumerate(self.lanes)) | self._steps
        return pickle.loads(pickle.dumps({name: each.state() for name, each in stateful.items()}))

    def restart(self, after=0, **changes):
        self.clock.seconds += after
        self.start(self.state(), **changes)

    def send(self, devices, time, partition=None, value=1):
        """To each device's own partition, unless one is given. A reading's time may be a function of its device."""
        for device in devices:
            when = datetime.fromtimestamp(time(device) if callable(time) else time, UTC).isoformat()
            message = json.dumps({"device_id": f"d{device}", "time": when, "value": value}).encode()
            self.kafka.logs[device % len(self.kafka.logs) if partition is None else partition].append([message])
            self.sent += 1

    def run(self, seconds=2, step=1):
        """Lets this much time pass, with a round of work after each step."""
        for _ in range(round(seconds / step)):
            self.clock.seconds += step
            self.work()
        return self

    def work(self):
        self.reader.step()
        for lane in self.lanes:
            arrivals = [item for _, item in self._decoding.handle([((0,), item) for item in lane.take()])]
            for intake in self._steps["admit"].handle(arrivals) if arrivals else ():
                self.report = intake.report.watermark
                for counted in intake.report.counted:
                    self.rejected.update(counted.rejects["reason"].to_pylist())
                    self.late += counted.late.to_pylist() if counted.late else []
                self._release([intake])

    def _release(self, intakes):
        *items, self.closing = self._steps["release"].handle(
            [*intakes, Written(self.closing.groups if self.closing else 0)]
        )
        for item in self._steps["close"].handle([item for item in items if isinstance(item, Readings | CloseTicks)]):
            self.ticks += item.ticks if isinstance(item, Piece) else []
        if self.closing.behind:
            self._release([])

    @property
    def now(self):
        return self.clock.seconds

    @property
    def closed_before(self):
        return self.report.closed_before / 1_000_000

    @property
    def taken(self):
        """Readings that are in a tick, open or closed."""
        return self.closing.open_readings + sum(tick.used + tick.superseded for tick in self.ticks)

    def assert_nothing_lost(self):
        assert (self.taken, dict(self.rejected)) == (self.sent, {})


class _Fleets(dict):
    @property
    def directory(self):
        return self

    def newest(self):
        return max(self)
