"""200 seeded faults on three brokers, while a stream flows. The result must equal that of an undisturbed run."""

import json
import random
import sys
import threading
import time
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from kafka.errors import KafkaError

from .measuring import Bench

_FAULTS = 200
_SEED = 0
# Of every twenty faults. A broker takes seconds to start, so it does that while the next faults happen.
_MIX = {"service killed": 8, "leader moved": 6, "quota changed": 4, "broker stopped": 1, "broker killed": 1}
# Bytes a second on each broker, well below what the stream needs.
_QUOTAS = {"produce": 20_000}, {"fetch": 8_000}, {"produce": 20_000, "fetch": 8_000}, {}
_TICKS_AHEAD = 10


def soak(bench: Bench) -> None:
    # The cluster and the stream are those that the tests use.
    sys.path.append(str(Path(__file__).parents[1] / "tests"))
    from support.cluster import private_cluster
    from support.kills import DEVICES
    from support.service import Service, Topic, history, progress, write_devices

    chance, began = random.Random(_SEED), time.monotonic()
    faults = [fault for _ in range(0, _FAULTS, 20) for fault in chance.sample(list(_MIX), 20, counts=_MIX.values())]
    faults = faults[: bench.scaled(_FAULTS)]
    devices = write_devices(bench.work / "soak.csv", DEVICES)
    with private_cluster() as cluster:
        cluster.create_topic("readings")
        topic = Topic(cluster.address, "readings")

        def service(name: str) -> Any:
            outputs = "--samples-topic", f"{name}.samples", "--assignments-topic", f"{name}.assignments"
            # Nothing goes idle, so that no reading is late in either run.
            return Service(topic, devices, bench.work / name, *outputs, "--idle", "1h", "--snapshot-interval", "100ms")

        with service("troubled") as troubled:
            with _feeding(topic, troubled.out):
                _trouble(cluster, troubled, faults, chance)
            cluster.set_quota("spacefluid")
            troubled.stop().drain()
        calm = service("calm").drain()

        expected = history(calm.out)
        assert all(expected.values())
        for table, found in history(troubled.out).items():
            assert found == expected[table], f"{table} differs: {len(found)} rows against {len(expected[table])}"
        assert progress(troubled.out) == progress(calm.out)
        # At least once, and a repeat is the same bytes under the same key.
        sent = topic.samples("troubled.samples")
        assert set(sent) == set(topic.samples("calm.samples"))
        assert len(set(sent)) == len(expected["samples"])
        assert _regions(topic.samples("troubled.assignments")) == _regions(topic.samples("calm.assignments")) != {}

    counts = Counter(faults)
    print(f"\n### Soak\n\n| {' | '.join(map(str.capitalize, _MIX))} | Ticks | Messages a sample | Minutes | Rows |")
    print("|---" * (len(_MIX) + 4) + "|")
    figures = f"{len(expected['ticks']):,} | {len(sent) / len(set(sent)):.2f} | {(time.monotonic() - began) / 60:.1f}"
    print(f"| {' | '.join(str(counts[fault]) for fault in _MIX)} | {figures} | equal |", flush=True)


def _trouble(cluster: Any, service: Any, faults: list[str], chance: random.Random) -> None:
    """Each fault finds the service at work, and it must write another tick before the next."""
    from support.cluster import BROKERS
    from support.service import progress
    from support.topics import CLIENTS

    partitions = [
        ("readings", 0),
        ("readings", 1),
        ("readings", 2),
        ("troubled.samples", 0),
        ("troubled.assignments", 0),
    ]
    restarted = None
    service.start().wait_for(ticks=1)
    for number, fault in enumerate(faults, 1):
        began = time.monotonic()
        time.sleep(chance.uniform(0, 0.2))
        if fault == "service killed":
            service.kill()
            service.start("--client", chance.choice(CLIENTS)).wait(lambda: "Reading" in service.log)
        elif fault == "leader moved":
            name, partition = chance.choice(partitions)
            others = [node for node in BROKERS if node not in (restarted, cluster.partitions(name)[partition][0])]
            cluster.move_leader(name, partition, others[int(chance.random() * len(others))])
        elif fault == "quota changed":
            cluster.set_quota("spacefluid", **chance.choice(_QUOTAS))
        else:
            # With two brokers out, the cluster would take no writes and nothing would flow.
            for name, partition in partitions:
                cluster.wait_for(name, partition, in_sync=set(BROKERS))
            restarted = chance.choice(BROKERS)
            (cluster.stop if fault == "broker stopped" else cluster.kill)(restarted)
            cluster.launch(restarted)
        service.wait_for(ticks=progress(service.out)["ticks"] + 1)
        print(f"soak {number}: {fault}, {time.monotonic() - began:.1f} s", file=sys.stderr)


@contextmanager
def _feeding(topic: Any, out: Path) -> Iterator[None]:
    from support.kills import stream
    from support.service import progress

    done = threading.Event()

    def feed() -> None:
        tick = 0
        while not done.is_set():
            # A tick that fails is sent again, and both runs read whatever that leaves in the topic.
            with suppress(KafkaError), topic.producer(client_id="gateway", request_timeout_ms=5000) as producer:
                while not done.wait(0.05):
                    if tick < progress(out)["ticks"] + _TICKS_AHEAD:
                        topic.send(stream([tick]), producer=producer)
                        tick += 1

    feeder = threading.Thread(target=feed)
    feeder.start()
    try:
        yield
    finally:
        done.set()
        feeder.join()


def _regions(messages: list[tuple[bytes, bytes | None]]) -> dict[bytes, str]:
    """Each device's region, as a consumer of the compacted topic ends up with it."""
    regions = {key: json.loads(value).get("region_id") for key, value in dict(messages).items() if value}
    return {key: region for key, region in regions.items() if region}
