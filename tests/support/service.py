"""A small fleet, a topic to feed and the service as a process, for tests and for the kill benchmark."""

import functools
import json
import math
import random
import signal
import time
import urllib.error
import urllib.request
from datetime import UTC, datetime, timedelta
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq
from kafka import KafkaAdminClient, KafkaConsumer, KafkaProducer, TopicPartition
from support import program
from support.broker import free_ports

PROGRAM = program.PROGRAM
START = datetime(2024, 3, 1, 23, 30, tzinfo=UTC)
MINUTE = timedelta(minutes=1)
HISTORY = ("assignments", "samples", "rejects", "ticks", "devices", "links")


def ids(count):
    return [f"d{number:03d}" for number in range(count)]


def write_devices(path, device_ids, moved=None):
    places = {name: (int(name[1:]) % 6, int(name[1:]) // 6) for name in device_ids} | (moved or {})
    path.write_text("device_id,x,y\n" + "".join(f"{name},{x},{y}\n" for name, (x, y) in places.items()))
    return path


def reading(device_id, when, value):
    return {"device_id": device_id, "time": when.isoformat().replace("+00:00", "Z"), "value": value}


def waves(device_ids, ticks, silence=0.0):
    """A reading a minute from each device, in time order: a wave that drifts across the fleet, with noise."""
    readings = []
    for tick in ticks:
        chance = random.Random(tick)
        for name in device_ids:
            value = round(20 + 12 * math.sin(int(name[1:]) % 6 / 2 + tick / 7) + chance.uniform(-2, 2), 2)
            if chance.random() >= silence:
                readings.append(reading(name, START + tick * MINUTE + timedelta(seconds=5), value))
    return readings


def write_readings(path, readings):
    path.write_text("device_id,time,value\n" + "".join("{device_id},{time},{value}\n".format(**r) for r in readings))
    return path


def rows(folder, table):
    """As an outside reader of the glob sees them, sorted."""
    files = sorted((Path(folder) / table).glob("**/*.parquet"))
    found = pa.concat_tables(map(pq.read_table, files), promote_options="default").to_pylist() if files else []
    return sorted(found, key=lambda row: [(cell is None, cell) for cell in row.values()])


def history(folder, tables=HISTORY):
    return {table: rows(folder, table) for table in tables}


def progress(folder):
    file = Path(folder) / "progress.json"
    return json.loads(file.read_text()) if file.exists() else {"received": 0, "ticks": 0, "rejected": {}}


def assert_counts_add_up(folder, received):
    counts, ticks = progress(folder), rows(folder, "ticks")
    in_ticks = sum(tick["used"] + tick["superseded"] for tick in ticks)
    assert counts["received"] == received
    assert in_ticks + len(rows(folder, "rejects")) + counts["filtered"] + counts["open"] == received
    assert sum(tick["devices"] for tick in ticks) == len(rows(folder, "assignments"))


def wait_until(condition, seconds=60, explain=lambda: ""):
    deadline = time.monotonic() + seconds
    while not (result := condition()):
        assert time.monotonic() < deadline, f"gave up waiting\n{explain()}"
        time.sleep(0.05)
    return result


def free_address():
    return f"127.0.0.1:{free_ports(1)[0]}"


class Topic:
    """Written and read with the client library itself, not through the product."""

    def __init__(self, address, name, partitions=3):
        self.address, self.name, self.partitions = address, name, partitions

    def create(self):
        with self.admin() as admin:
            admin.create_topics({self.name: {"num_partitions": self.partitions, "replication_factor": 1}})
        return self

    def admin(self):
        return KafkaAdminClient(bootstrap_servers=self.address)

    def producer(self, **options):
        return KafkaProducer(bootstrap_servers=self.address, max_request_size=16 << 20, **{"linger_ms": 5} | options)

    def send(self, messages, partition=None, producer=None):
        """A reading goes to its device's partition, and anything else to the first, unless one is given."""
        sender = producer or self.producer()
        futures = []
        for message in messages:
            home = int(message["device_id"][1:]) % self.partitions if isinstance(message, dict) else 0
            value = message if message is None or isinstance(message, bytes) else json.dumps(message).encode()
            futures.append(sender.send(self.name, value, key=b"k", partition=home if partition is None else partition))
        sender.flush()
        for future in futures:
            future.get()
        if producer is None:
            sender.close()

    def samples(self, name=None):
        """Pairs of key and value on the samples topic."""
        name = name or f"{self.name}.samples"
        with KafkaConsumer(bootstrap_servers=self.address, auto_offset_reset="earliest") as consumer:
            partitions = [TopicPartition(name, number) for number in consumer.partitions_for_topic(name)]
            consumer.assign(partitions)
            ends, found = consumer.end_offsets(partitions), []
            while any(consumer.position(partition) < end for partition, end in ends.items()):
                found += [(r.key, r.value) for records in consumer.poll(100, 50_000).values() for r in records]
        return found


class Service:
    """`spacefluid run` on one folder. Later flags win over the usual ones."""

    def __init__(self, topic, devices, out, *flags):
        self.topic, self.devices, self.out = topic, devices, out
        self._flags = ["--tick", "1m", "--tolerance", "5", *flags]
        self._log = out.with_name(f"{out.name}.{random.getrandbits(32):x}.log")
        self.process = None

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.kill()

    def start(self, *flags, **options):
        place = ["--brokers", self.topic.address, "--topic", self.topic.name]
        place += ["--devices", self.devices] if self.devices else []
        with self._log.open("w") as log:
            arguments = ["run", *place, "--out", self.out, *self._flags, *flags]
            self.process = program.start(*arguments, **{"stdout": log, "stderr": log} | options)
        return self

    def finish(self, expected=0, seconds=180):
        assert self.process.wait(seconds) == expected, self.log
        assert "Traceback" not in self.log, self.log
        return self

    def drain(self, *flags, expected=0):
        return self.start("--drain", *flags).finish(expected)

    def stop(self):
        self.process.send_signal(signal.SIGTERM)
        return self.finish(seconds=10)

    def kill(self):
        if self.process and self.process.poll() is None:
            self.process.kill()
            self.process.wait()

    @property
    def log(self):
        return self._log.read_text()

    def wait(self, condition, seconds=90):
        def met():
            assert self.process.poll() is None, f"exit status {self.process.returncode}\n{self.log}"
            return condition()

        return wait_until(met, seconds, lambda: f"{self.log}\n{progress(self.out)}")

    def wait_for(self, **counts):
        self.wait(lambda: all(progress(self.out).get(name, 0) >= count for name, count in counts.items()))


@functools.cache
def _opener():
    """Making one loads the machine's certificates, which is too slow for every poll."""
    return urllib.request.build_opener(urllib.request.ProxyHandler({}))


def fetch(address, route):
    """Status and text, or (None, "") while nothing listens."""
    try:
        with _opener().open(f"http://{address}{route}", timeout=30) as response:
            return response.status, response.read().decode()
    except urllib.error.HTTPError as error:
        return error.code, error.read().decode()
    except urllib.error.URLError:
        return None, ""


def crash(function, call, *arguments):
    """Run the program, and kill it just before this call of a function. Fails if it never gets that far."""
    done = program.run(function, call, *arguments, script=Path(__file__).with_name("crashing.py"), timeout=120)
    assert done.returncode == -signal.SIGKILL, done.stderr
