"""What several signals, moving devices and edits of the fleet cost, beside the plain case."""

import csv
import gzip
import json
import resource
import shutil
import tempfile
import time
import uuid
from collections.abc import Callable
from pathlib import Path
from statistics import median

from confluent_kafka import Producer

from scripts.broker import LocalBroker
from spacefluid.connectors.kafka.client import open_client
from spacefluid.connectors.store.fleet_rows import fleet_rows
from spacefluid.flows.cluster.context import ProcessContext
from spacefluid.flows.sources.fleet import FleetWatch
from spacefluid.schemas.broker import BrokerSettings
from spacefluid.schemas.settings import Settings

from .fleets import SETTINGS, fleet
from .measuring import PROGRAM, Bench, measure, race, ratio
from .savings import FLEETS

_SIGNALS = {
    "temperature": {"tolerance": 1},
    "humidity": {"tolerance": 5},
    "wind_direction": {"tolerance": 30, "period": 360},
}


def signals(bench: Bench) -> None:
    if not (molene := FLEETS / "molene").is_dir():
        print(f"\nThere is no {molene}, so signals are not measured.")
        return
    config = bench.work / "signals.toml"
    tables = {name: "".join(f"{key} = {value}\n" for key, value in own.items()) for name, own in _SIGNALS.items()}
    config.write_text("".join(f"[signals.{name}]\n{table}" for name, table in tables.items()))
    with LocalBroker() as broker, gzip.open(molene / "readings.csv.gz", "rt") as file:
        producer = Producer({"bootstrap.servers": broker.address})
        open_client(BrokerSettings(brokers=broker.address, topic="molene")).ensure_topic("molene", 4)
        for row in sorted(csv.DictReader(file), key=lambda row: row["time"]):
            values = {name: float(row[name]) if row[name] else None for name in _SIGNALS}
            message = {"device_id": row["device_id"], "time": row["time"]} | values
            producer.produce("molene", json.dumps(message), row["device_id"])
        producer.flush()
        run = [PROGRAM, "run", "--brokers", broker.address, "--topic", "molene", "--devices", molene / "devices.csv"]
        run += ["--tick", "1h", "--drain", "--config", config]

        def cpu(*flags: object) -> float:
            scratch = Path(tempfile.mkdtemp(dir=bench.work))
            before = _children_cpu()
            measure([*run, "--out", scratch / "out", "--samples-topic", uuid.uuid4().hex, *flags], scratch)
            shutil.rmtree(scratch)
            return _children_cpu() - before

        trials = [(cpu(), sum(cpu("--signal", name) for name in _SIGNALS)) for _ in range(bench.repeats)]
    together, apart = map(median, zip(*trials, strict=True))
    print(
        f"\n### Three signals of molene on Kafka\n\nOne run takes {together:.1f} CPU s, and three take {apart:.1f}.\n"
    )
    ratio("CPU of one run against three", together / apart)


def moving(bench: Bench) -> None:
    devices, ticks, folder = bench.scaled(100_000), 10, bench.work / "moving"
    sizes = ["--devices", devices, "--ticks", ticks, "--tick", "5m"]
    measure([PROGRAM, "simulate", "--out", folder, *sizes, "--moving"], bench.work)
    still = fleet(bench, devices, ticks)
    replay = [PROGRAM, "replay", folder / "readings.csv", *SETTINGS, "--positions", "latest", "--out"]
    contenders = {"A fixed fleet": still.replay, "All move in each tick": lambda scratch: [*replay, scratch / "out"]}
    fixed, moves = race(bench, f"{devices:,} devices for {ticks} ticks", contenders).values()
    ratio("Rate of the moving fleet against the fixed one", fixed.time / moves.time)


def edits(bench: Bench) -> None:
    """Within one process: all that the service does from noticing an edit to having its rows."""
    file = Path(shutil.copy(fleet(bench, bench.scaled(100_000), 2).folder / "devices.csv", bench.work / "edited.csv"))
    with file.open() as listed:
        devices = list(csv.DictReader(listed))
    with LocalBroker() as broker:
        producer = Producer({"bootstrap.servers": broker.address, "queue.buffering.max.messages": 2 * len(devices)})
        open_client(BrokerSettings(brokers=broker.address, topic="devices")).ensure_topic("devices", 1, compacted=True)

        def send(changed: list[dict[str, str]]) -> None:
            for device in changed:
                producer.produce("devices", json.dumps(device), device["device_id"])
            producer.flush()

        send(devices)
        given = {"brokers": broker.address, "topic": "readings", "tick": "5m", "tolerance": 5}
        by_file = _watching(Settings(**given, devices=file, out=bench.work / "by-file"))
        by_topic = _watching(Settings(**given, devices_topic="devices", out=bench.work / "by-topic"))
        print(f"\n### Moving some of {len(devices):,} devices\n\n| Moved | CPU s, file | CPU s, topic |\n|---|---|---|")
        for count in 1, 100, len(devices) // 10:
            trials = []
            for _ in range(bench.repeats):
                for device in devices[:count]:
                    device["lat"] = str(float(device["lat"]) + 0.01)
                send(devices[:count])
                file.write_text("".join(",".join(row) + "\n" for row in [devices[0], *(d.values() for d in devices)]))
                trials.append((by_file(), by_topic()))
            print(f"| {count:,} | {' | '.join(f'{median(times):.2f}' for times in zip(*trials, strict=True))} |")


def _watching(settings: Settings) -> Callable[[], float]:
    process = ProcessContext(settings)
    watch, fleets = FleetWatch(process, open_client(settings)), process.plan.fleet.given
    fleets.offer(watch.first()[0])

    def take_edit() -> float:
        began, old = time.process_time(), fleets[fleets.newest()]
        while fleets.newest() == old.revision:
            watch.look()
        fleet_rows(old, fleets[fleets.newest()], 0)
        return time.process_time() - began

    return take_edit


def _children_cpu() -> float:
    usage = resource.getrusage(resource.RUSAGE_CHILDREN)
    return usage.ru_utime + usage.ru_stime
