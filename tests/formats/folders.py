"""A release's stopped folders: how to go on with one, and how to compare the outcome with the release's own.

Each scenario's folder holds `plan.json`, the stopped folder `out`, the release's `undisturbed` run, and the input
files. A stream's plan has its `flags`, its `phases` (the device table and the messages of each), the messages `sent`
before the stop, and those `expected` in all. The stop fell in the last phase but one. A scenario with several signals
has their tables in `signals.toml`.
"""

import base64
import hashlib
import json
import re
import sqlite3
import uuid
import zlib
from contextlib import closing

import pyarrow as pa
import pyarrow.parquet as pq
from kafka import KafkaConsumer, TopicPartition
from support import feed_reader
from support.service import Service, Topic, fetch, free_address, progress

TABLES = ("assignments", "samples", "rejects", "ticks", "devices", "links")
FEED = ".feed"
# The scenario that has rows in every table.
EXAMPLE = "hold-late"
# A reject with no time of its own takes that of its record.
RECORD_TIME = 1_709_337_600_000
TOPIC_NAME = re.compile("test-[0-9a-f]{12}")
# The words of a reject's `detail` are for people, and may improve.
UNPROMISED = {"detail"}
COUNTS = ("received", "used", "superseded", "filtered", "open", "rejected", "ticks", "assignments", "samples")


class Stream:
    """A scenario under a topic name as long as the recorded one, so that tests can share a broker."""

    def __init__(self, folder, address, topic):
        self.folder, self.topic = folder, Topic(address, topic)
        self._create(topic, self.topic.partitions, {"retention.ms": "-1"})
        text = (folder / "plan.json").read_text()
        self.recorded_topic = json.loads(text)["topic"]
        self.plan = json.loads(text.replace(self.recorded_topic, topic))

    def service(self, out):
        flags = [*self.plan["flags"], *config_of(self.folder)]
        return Service(self.topic, self.folder / "devices.csv", self.folder / out, *flags)

    def edit_fleet(self, phase):
        """Says whether that changed a table that was there."""
        file = self.folder / "devices.csv"
        before = file.read_text() if file.exists() else None
        if before != phase["devices"]:
            file.write_text(phase["devices"])
        return before not in (None, phase["devices"])

    def send(self, messages, producer):
        _send(producer, [(self.topic.name, home, "k", text) for home, text in messages], RECORD_TIME)

    def run_undisturbed(self, out):
        """One process takes all phases as they come. Returns its /metrics."""
        address, received = free_address(), 0
        self.edit_fleet(self.plan["phases"][0])
        # A late reading's `grace_needed` depends on what was read before it, so a partition gets a phase in one batch.
        whole = self.topic.producer(linger_ms=10_000, batch_size=1 << 19)
        with whole as producer, self.service(out).start("--http", address) as service:
            for phase in self.plan["phases"]:
                edits = service.log.count("edited fleet holds")
                if self.edit_fleet(phase):
                    service.wait(lambda edits=edits: service.log.count("edited fleet holds") > edits)
                self.send(phase["messages"], producer)
                received += len(phase["messages"])
                service.wait(lambda counts=(received, phase["ticks"]): _has_reached(service.out, *counts))
            assert fetch(address, "/healthz")[0] == 200
            metrics = fetch(address, "/metrics")[1]
            service.stop().drain()
        return metrics

    def resume(self):
        with self.topic.producer() as producer:
            self._restore_output(producer)
            self._rename_topics()
            # What was read before must come from the stored state, so here it is only stood in for.
            read = {int(partition): offset for partition, offset in self.plan["offsets"].items()}
            messages = []
            for home, text in (message for phase in self.plan["phases"] for message in phase["messages"]):
                read[home] -= 1
                messages.append((home, text if read[home] < 0 else "read before the stop"))
            self.send(messages, producer)
        with self.service("out") as service:
            service.drain()

    def output(self):
        """Each output topic's keys and values, by offset."""
        logs = {}
        with KafkaConsumer(bootstrap_servers=self.topic.address, auto_offset_reset="earliest") as consumer:
            for name in self.plan["outputs"]:
                consumer.assign([partition := TopicPartition(name, 0)])
                end, logs[name] = consumer.end_offsets([partition])[partition], []
                while consumer.position(partition) < end:
                    for record in consumer.poll(100, 50_000).get(partition, ()):
                        logs[name].append([record.key.decode(), record.value and record.value.decode(_encoding(name))])
        return logs

    def assert_as_released(self, out, *, upgraded=False):
        """After an upgrade, a change topic may state one whole tick anew, exactly as the release's tables have it."""
        assert_same_history(self.folder / out, self.folder / "undisturbed")
        found, expected = self.output(), dict(self.plan["expected"])
        for name in [name for name in expected if name.endswith(FEED)]:
            sent, wanted = _estimates(found.pop(name)), _estimates(expected.pop(name))
            assert sent == wanted != []
        for name, log in expected.items():
            fields = {field for _, value in log if value for field in json.loads(value)}
            sent, wanted = _distinct(found[name], fields), _distinct(log, fields)
            assert not wanted - sent, f"{name} lacks {min(wanted - sent)}"
            if gained := sent - wanted:
                assert upgraded and self.plan["outputs"][name], f"{name} has gained {min(gained)}"
                table, key = ("assignments", "device_id") if "device_id" in fields else ("samples", "region_id")
                tick = json.loads(min(gained)[1])["tick"]
                rows = [
                    json.loads(json.dumps(row, default=_as_sent))
                    for row in stored(self.folder / "undisturbed", table).to_pylist()
                ]
                whole = _distinct([(row[key], json.dumps(row)) for row in rows if row["tick"] == tick], fields)
                assert gained <= whole <= sent, f"{name} has gained {sorted(gained)}"
        assert whole_ticks(found) == whole_ticks(expected)

    def topic_ids(self):
        with self.topic.admin() as admin:
            topics = admin.describe_topics([self.topic.name, *self.plan["outputs"]])
        ids = {topic["name"]: uuid.UUID(str(topic["topic_id"])).bytes for topic in topics}
        return {name: base64.urlsafe_b64encode(found).decode().rstrip("=") for name, found in ids.items()}

    def _rename_topics(self):
        """The folder knows its topics by name, and from format 2 on by the id that the broker gave them."""
        today, out = self.topic_ids(), self.folder / "out"
        renames = {self.recorded_topic: self.topic.name}
        renames |= {recorded: today[name] for name, recorded in self.plan.get("topic_ids", {}).items()}

        def renamed(content):
            for old, new in renames.items():
                assert len(old) == len(new)
                content = content and content.replace(old.encode(), new.encode())
            return content

        for file in out.rglob("*"):
            if file.is_file() and (file.suffix in (".json", ".arrow") or "outbox" in file.parts[-2:]):
                file.write_bytes(renamed(file.read_bytes()))
        with closing(sqlite3.connect(out / "state/recovery/part-0.sqlite3")) as store, store:
            store.create_function("renamed", 1, renamed)
            store.execute("UPDATE snaps SET ser_change = renamed(ser_change)")

    def _restore_output(self, producer):
        compacted = {"cleanup.policy": "compact", "min.compaction.lag.ms": "3600000"}
        for name, changes in self.plan["outputs"].items():
            self._create(name, 1, compacted if changes else {})
            _send(producer, [(name, 0, key, value) for key, value in self.plan["sent"][name]])

    def _create(self, name, partitions, configs):
        with self.topic.admin() as admin:
            admin.create_topics({name: {"num_partitions": partitions, "replication_factor": 1, "configs": configs}})


def _send(producer, records, timestamp_ms=None):
    futures = [
        producer.send(
            topic, value and value.encode(_encoding(topic)), key=key.encode(), partition=home, timestamp_ms=timestamp_ms
        )
        for topic, home, key, value in records
    ]
    producer.flush()
    for future in futures:
        future.get()


def _encoding(topic):
    """A plan is JSON, and the feed's values are bytes."""
    return "latin-1" if topic.endswith(FEED) else "utf-8"


def _estimates(feed):
    return list(feed_reader.estimates((key.encode(), value.encode("latin-1")) for key, value in feed))


def _has_reached(out, received, ticks):
    counts = [progress(history) for history in histories(out)]
    return all(count["received"] >= received and count["ticks"] >= ticks for count in counts)


def histories(folder):
    """Each signal's folder, or the folder itself."""
    return sorted(file.parent for file in folder.glob("*/spacefluid.json")) or [folder]


def config_of(folder):
    return ["--config", folder / "signals.toml"] if (folder / "signals.toml").exists() else []


def _as_sent(time):
    return time.isoformat().replace("+00:00", "Z")


def _distinct(log, fields):
    """Delivery is at least once. Of a marker's offsets and checksums, `whole_ticks` is the judge."""
    messages = set()
    for key, value in log:
        kept = value and {field: given for field, given in json.loads(value).items() if field in fields}
        messages.add((key, json.dumps(kept, sort_keys=True) if key else _without_sums(kept)))
    return messages


def _without_sums(marker):
    by_topic = marker.keys() & {"offsets", "checksums", "topic_ids"}
    return json.dumps(marker | {name: sorted(marker[name]) for name in by_topic}, sort_keys=True)


def whole_ticks(logs):
    """The ticks that a consumer gets whole if it follows docs/consumers.md."""
    ticks = set()
    for marker in (json.loads(value) for log in logs.values() for key, value in log if not key):
        sums = {}
        for name in marker["checksums"]:
            standing = dict(logs[name][: marker["offsets"][name]["0"]])
            sums[name] = sum(zlib.crc32(value.encode()) for key, value in standing.items() if key and value) % 2**32
        if sums == marker["checksums"]:
            ticks.add(marker["tick"])
    return ticks


def replay_arguments(folder, out):
    flags = json.loads((folder / "plan.json").read_text())["flags"]
    inputs = [folder / "readings.csv", "--devices", folder / "devices.csv", *config_of(folder)]
    return ["replay", *inputs, *flags, "--out", folder / out]


def stored(folder, table):
    files = sorted((folder / table).rglob("*.parquet"))
    return pa.concat_tables(map(pq.read_table, files), promote_options="default") if files else pa.table({})


def columns_of(folder):
    return {table: stored(folder, table).column_names for table in tables_in(folder)}


def tables_in(folder):
    return sorted({*TABLES, *(file.relative_to(folder).parts[0] for file in folder.rglob("*.parquet"))} - {"state"})


def assert_same_history(folder, released, released_columns=None):
    """Only in the release's own tables, columns and counts."""
    if histories(released) != [released]:
        for signal in histories(released):
            assert_same_history(folder / signal.name, signal)
        return
    for table, names in (released_columns or columns_of(released)).items():
        found, expected = stored(folder, table), stored(released, table)
        columns = [name for name in names if name not in UNPROMISED]
        assert len(found) == len(expected), f"{table} has {len(found)} rows, not {len(expected)}"
        lines = [
            sorted(TOPIC_NAME.sub("TOPIC", repr(row)) for row in rows.select(columns).to_pylist())
            for rows in (found, expected)
        ]
        for line, wanted in zip(*lines, strict=True):
            assert line == wanted, f"{table} has {line}, not {wanted}"
    found, expected = ({name: progress(path)[name] for name in COUNTS} for path in (folder, released))
    assert found == expected, f"the counts are {found}, not {expected}"


def digests(folder):
    """By table and column, so that a difference has a name."""
    found = {}
    for table, key in {"assignments": ["device_id"], "samples": ["region_id"], "ticks": []}.items():
        rows = stored(folder, table).sort_by([(name, "ascending") for name in ("tick", *key)])
        for name, column in zip(rows.column_names, rows.columns, strict=True):
            if pa.types.is_string(column.type):
                content = "\n".join(column.to_pylist()).encode()
            else:
                numbers = column if pa.types.is_floating(column.type) else column.cast(pa.int64())
                content = numbers.fill_null(-1).to_numpy().tobytes()
            found[f"{table}.{name}"] = hashlib.sha256(content).hexdigest()[:16]
    return found


def fleet_arguments(fleet, flags, out):
    links = ["--links", fleet / "links.csv"] if (fleet / "links.csv").exists() else []
    files = [fleet / "readings.csv.gz", "--devices", fleet / "devices.csv", *links]
    return ["replay", *files, *flags.split(), "--out", out]


def metric_lines(exposition):
    for line in exposition.splitlines():
        if line.startswith("# TYPE spacefluid"):
            yield "metric {}: is a {}".format(*line.split()[2:])
