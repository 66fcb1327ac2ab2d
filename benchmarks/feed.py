"""The bytes that consumers get from each kind of topic, beside the readings and a deadband, on the real fleets.

A size is keys plus values, without Kafka's own framing. The messages come from the service's encoder, fed with the
tables of a replay. "gzip" packs each tick's messages together, which is the best that Kafka's compression can do live.
"""

import gzip
import subprocess
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet as pq

from spacefluid.connectors.kafka.json_columns import json_objects, pc
from spacefluid.connectors.kafka.output_topics import OutputEncoder, SampleLabels
from spacefluid.connectors.store.folder import Folder
from spacefluid.schemas.broker import OutputSettings
from spacefluid.schemas.tables import TIME

from .measuring import PROGRAM, Bench

_FLEETS = Path(__file__).resolve().parents[2] / "shared" / "fleets"
_SETTINGS = {"airbox": ("1h", 10), "europe": ("1d", 10), "highways": ("5m", 8)}
_MOST_OF_READINGS = 0.08


def feed(bench: Bench) -> None:
    print("\n### Bytes on the topics\n")
    if not _FLEETS.is_dir():
        print(f"Skipped: the real fleets are not in {_FLEETS}.")
        return
    print("| Fleet | Stream | Messages | Bytes | Of the readings' | With gzip, of theirs |\n|---|---|--:|--:|--:|--:|")
    shares = {}
    for name, (tick, tolerance) in _SETTINGS.items():
        sizes = {stream: _sizes(messages) for stream, messages in _streams(bench, name, tick, tolerance).items()}
        _, raw, raw_packed = sizes["Readings as JSON"]
        for stream, (count, size, packed) in sizes.items():
            print(f"| {name} | {stream} | {count:,} | {size:,} | {size / raw:.1%} | {packed / raw_packed:.1%} |")
        shares[name] = sizes["Feed"][1] / sizes["Readings' values alone"][1]
    print(f"\n- airbox's feed, as a share of the readings' JSON without keys: **{shares['airbox']:.1%}**", flush=True)
    if shares["airbox"] > _MOST_OF_READINGS:
        raise SystemExit(f"That is above {_MOST_OF_READINGS:.0%}.")


def _streams(bench: Bench, name: str, tick: str, tolerance: float) -> dict[str, pa.Table]:
    types = pyarrow.csv.ConvertOptions(column_types={"device_id": pa.string(), "time": TIME, "value": pa.float64()})
    readings = pyarrow.csv.read_csv(_FLEETS / name / "readings.csv.gz", convert_options=types).sort_by("time")
    readings = readings.filter(readings["value"].is_valid())
    sent = _as_json(readings)
    held, shifted = (_replayed(bench, name, tick, tolerance, *flags) for flags in ([], ["--offsets"]))
    return {
        "Readings as JSON": sent,
        "Readings' values alone": sent.set_column(1, "key", pa.nulls(len(sent), pa.binary())),
        "Deadband per device, as JSON": sent.filter(_deadband(readings, tolerance)),
        "Deadband per device, as a feed": _only_feed(_as_own_regions(readings, tolerance)),
        "Samples": _encoded(held),
        "Samples and assignments": _encoded(held, assignments_topic="members"),
        "Both, with --samples-on-change": _encoded(held, assignments_topic="members", samples_on_change=True),
        "Feed": _only_feed(held),
        "Feed with --offsets": _only_feed(shifted),
    }


def _replayed(bench: Bench, name: str, tick: str, tolerance: float, *flags: str) -> list[pa.Table]:
    fleet, out = _FLEETS / name, Folder(bench.work / f"feed-{name}{''.join(flags)}")
    command = [PROGRAM, "replay", fleet / "readings.csv.gz", "--devices", fleet / "devices.csv", "--out", out.path]
    command += ["--links", fleet / "links.csv"] if (fleet / "links.csv").exists() else []
    subprocess.run([*command, "--tick", tick, "--tolerance", str(tolerance), *flags], check=True, capture_output=True)
    devices, assignments, samples, ticks = (
        pa.concat_tables(map(pq.read_table, out.files(table)))
        for table in ("devices", "assignments", "samples", "ticks")
    )
    samples = SampleLabels(devices, {}).added_to(samples.sort_by([("tick", "ascending"), ("leader_id", "ascending")]))
    return [assignments.sort_by([("tick", "ascending"), ("device_id", "ascending")]), samples, ticks]


def _encoded(tables: list[pa.Table], **topics: object) -> pa.Table:
    assignments, samples, ticks = tables
    encoder = OutputEncoder(OutputSettings.model_validate({"brokers": "unused", "topic": "in"} | topics), None)
    return encoder.messages(assignments, samples, ticks["tolerance"].to_pylist())


def _only_feed(tables: list[pa.Table]) -> pa.Table:
    messages = _encoded(tables, feed_topic="feed")
    return messages.filter(pc.equal(messages["topic"], "feed"))


def _as_json(readings: pa.Table) -> pa.Table:
    """As `publish` sends them."""
    ticks = readings["time"].cast(pa.int64())
    return pa.table({"tick": ticks, "key": readings["device_id"].cast(pa.binary()), "value": json_objects(readings)})


def _standing(readings: pa.Table, tolerance: float) -> np.ndarray:
    """For each reading, the row of the one that a deadband last sent for its device."""
    last: dict[str, tuple[int, float]] = {}
    rows = np.empty(len(readings), np.int64)
    for row, (device, value) in enumerate(
        zip(*readings.select(["device_id", "value"]).to_pydict().values(), strict=True)
    ):
        if device not in last or abs(value - last[device][1]) >= tolerance:
            last[device] = row, value
        rows[row] = last[device][0]
    return rows


def _deadband(readings: pa.Table, tolerance: float) -> np.ndarray:
    return _standing(readings, tolerance) == np.arange(len(readings))


def _as_own_regions(readings: pa.Table, tolerance: float) -> list[pa.Table]:
    """A deadband in the feed's own encoding, which shows how much of the saving is the encoding's."""
    sent, ids, ticks = readings.take(_standing(readings, tolerance)), readings["device_id"], readings["time"]
    assignments = pa.table({"tick": ticks, "device_id": ids, "region_id": ids})
    samples = {"tick": ticks, "region_id": ids, "leader_id": ids, "value": sent["value"], "sampled_at": sent["time"]}
    return [assignments, pa.table(samples), pa.table({"tolerance": [tolerance] * len(ticks.unique())})]


def _sizes(messages: pa.Table) -> tuple[int, int, int]:
    by_tick: dict[int, list[bytes]] = {}
    for tick, key, value in zip(*messages.select(["tick", "key", "value"]).to_pydict().values(), strict=True):
        by_tick.setdefault(tick, []).append((key or b"") + (value or b""))
    batches = [b"".join(parts) for parts in by_tick.values()]
    return (
        len(messages),
        sum(map(len, batches)),
        sum(min(len(batch), len(gzip.compress(batch, 6))) for batch in batches),
    )
