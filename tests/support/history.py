"""Small output folders written by hand, with no flow and no sampler, and ways to alter them.

history = History(tmp_path, tolerance=10)
history.fleet(0, "a b c", "a-b b-c")
history.tick(0, {"a": 1, "b": 2}, {"c": 50})    # each region's first member leads it
"""

import json
import math
import statistics
from dataclasses import dataclass
from datetime import UTC, datetime

import pyarrow as pa
import pyarrow.parquet as pq

from spacefluid.connectors.store.folder import FORMAT_VERSION, SIGNALS, Folder, Progress, file_name
from spacefluid.schemas.tables import TIME, tables_of
from spacefluid.schemas.times import iso, micros, parse_duration

START = datetime(2024, 3, 1, tzinfo=UTC)
KEY_FRAME_EVERY = 7


@dataclass
class Region:
    """Members with their values, the leader first. What is left out follows as it does with band and no hold."""

    members: dict
    id: str | None = None
    sample: float | None = None
    sampled_at: datetime | None = None
    path_errors: dict | None = None
    offsets: dict | None = None
    # By device, for those that were not read at the start of the tick.
    read_at: dict | None = None


class History:
    def __init__(self, path, start=START, format_version=FORMAT_VERSION, **settings):
        self.path, self.start, self.progress, self._commits = path, start, Progress(), 0
        self.settings = {"tick": "1h", "tolerance": 10.0, "retain": 0, "metric": "band", "hold": False} | settings
        self._standing = {}
        self.staging = path / "state" / "staging"
        self.staging.mkdir(parents=True)
        self.format_version, self.schemas = format_version, tables_of(self.settings)
        if format_version == 1:
            for table in ("assignments", "ticks"):
                self.schemas[table] = self.schemas[table].remove(len(self.schemas[table]) - 1)
        self.change()

    def change(self, **settings):
        self.settings |= settings
        manifest = {"format_version": self.format_version, "settings": self.settings, "source": {}}
        Folder(self.path).manifest_file.write_text(json.dumps(manifest))

    def time(self, step):
        return self.start + step * parse_duration(self.settings["tick"])

    def fleet(self, step, devices="", links="", removed=False):
        """Devices are ids with spaces between, or a dict from id to columns. Links are "a-b b-c", or pairs."""
        devices = {device: {} for device in devices.split()} if isinstance(devices, str) else devices
        links = [link.split("-") for link in links.split()] if isinstance(links, str) else links
        change = {"from_tick": self.time(step), "removed": removed}
        self.write("devices", [{"device_id": device, **columns, **change} for device, columns in devices.items()])
        self.write("links", [{"a": min(link), "b": max(link), **change} for link in links])

    def tick(self, step, *regions, stop_before=None):
        """`stop_before` names a table, or "progress", at which the writer is killed."""
        assignments, samples = [], []
        for region in regions:
            region = region if isinstance(region, Region) else Region(region)
            members, sample = _rows(self.time(step), region, self.settings.get("period"))
            assignments += members
            samples.append(sample)
        self.publish(assignments, samples, stop_before=stop_before)

    def publish(self, assignments, samples, stop_before=None):
        """One tick's rows, as dicts."""
        tick = samples[0]["tick"]
        used = sum(row["read_at"] >= tick for row in assignments)
        tally = {"tick": tick, "devices": len(assignments), "regions": len(samples), "used": used, "superseded": 0}
        tally["tolerance"] = self.settings["tolerance"]
        if stop_before:
            (self.staging / "000000000099").mkdir()
        tables = {"assignments": assignments, "samples": samples}
        if self.settings.get("store") == "changes":
            tally["key_frame"] = self.progress.ticks % KEY_FRAME_EVERY == 0
            tables = self._changes(tick, assignments, samples, tally["key_frame"])
        for table, rows in (tables | {"ticks": [tally], "progress": []}).items():
            if table == stop_before:
                return
            self.write(table, rows, tick.date().isoformat())
        progress = self.progress
        progress.received += used
        progress.used += used
        progress.ticks += 1
        progress.assignments += len(assignments)
        progress.samples += len(samples)
        progress.assignment_changes += len(tables.get("assignment_changes", ()))
        progress.sample_changes += len(tables.get("sample_changes", ()))
        progress.max_error = max(progress.max_error, *(sample["max_error"] for sample in samples))
        progress.last_tick = iso(micros(tick))
        self.save_progress()

    def _changes(self, tick, assignments, samples, key_frame):
        changes = {}
        for table, key, rows in (
            ("assignment_changes", "device_id", assignments),
            ("sample_changes", "region_id", samples),
        ):
            now = {row[key]: {name: row[name] for name in self.schemas[table].names[1:]} for row in rows}
            before, self._standing[table] = self._standing.get(table, {}), now
            new = [row for name, row in now.items() if key_frame or row != before.get(name)]
            new += [{key: name} for name in before if name not in now and key == "device_id"]
            changes[table] = [row | {"tick": tick} for row in new]
        return changes

    def reject(self, reason, payload=b"{}", detail="refused", origin="readings.csv, line 2"):
        self.write("rejects", [{"reason": reason, "detail": detail, "origin": origin, "payload": payload}], "undated")
        self.progress.received += 1
        self.progress.rejected = self.progress.rejected | {reason: self.progress.rejected.get(reason, 0) + 1}
        self.save_progress()

    def late(self, device, time, value):
        row = {"device_id": device, "time": time, "value": value, "grace_needed": 60}
        self.write("late_readings", [row], time.date().isoformat())
        self.progress.late_readings += 1
        self.reject("late")

    def save_progress(self):
        Folder(self.path).progress_file.write_text(self.progress.model_dump_json(indent=2))

    def write(self, table, rows, day=""):
        if not rows:
            return
        written = pa.Table.from_pylist(rows, None if table == "devices" else self.schemas[table])
        if table == "devices":
            place = written.column_names.index("from_tick")
            written = written.set_column(place, "from_tick", written["from_tick"].cast(TIME))
        self._commits += 1
        (self.path / table / day).mkdir(parents=True, exist_ok=True)
        pq.write_table(written, self.path / table / day / file_name(self._commits, self._commits))


def _rows(tick, region, period):
    def turn(value, other):
        return math.remainder(value - other, period) if period else value - other

    leader, values = next(iter(region.members)), [float(value) for value in region.members.values()]
    sample = values[0] if region.sample is None else region.sample
    offsets, read_at = dict.fromkeys(region.members, 0) | (region.offsets or {}), region.read_at or {}
    errors = {device: abs(turn(value, sample + offsets[device])) for device, value in region.members.items()}
    errors = region.path_errors or errors
    common = {"tick": tick, "region_id": region.id or leader, "leader_id": leader}
    members = [
        {**common, "device_id": device, "value": value, "path_error": errors[device]}
        | {"read_at": read_at.get(device, tick), "device_offset": offsets[device]}
        for device, value in region.members.items()
    ]
    described = {"mean": statistics.fmean(values), "std": statistics.pstdev(values), "min": min(values)}
    described |= {"max": max(values), "size": len(values), "max_error": max(errors.values())}
    if period:
        turns = sorted((turn(value, sample), value) for value in values)
        described |= {"mean": (sample + statistics.fmean(by for by, _ in turns)) % period}
        described |= {"std": statistics.pstdev(by for by, _ in turns), "min": turns[0][1], "max": turns[-1][1]}
    return members, {
        **common,
        "value": sample,
        "sampled_at": region.sampled_at or read_at.get(leader, tick),
        **described,
    }


def folder_of_signals(path):
    """Make a History in `path / name` for each."""
    path.mkdir(exist_ok=True)
    manifest = {"format_version": FORMAT_VERSION, "settings": {}, "source": {"kind": SIGNALS}}
    Folder(path).manifest_file.write_text(json.dumps(manifest))
    return path


def stored_rows(folder, table):
    """Read with no help from the views."""
    return [row for file in Folder(folder).files(table) for row in pq.ParquetFile(file).read().to_pylist()]


def rewrite(folder, table, change=lambda rows: None, **options):
    """Replace a table by one file, as another tool would, after `change` has edited its list of rows in place."""
    files, rows = Folder(folder).files(table), stored_rows(folder, table)
    schema = pq.read_schema(files[0])
    change(rows)
    for file in files:
        file.unlink()
    pq.write_table(pa.Table.from_pylist(rows, schema), folder / table / "all.parquet", **options)


def spoil_pages(file):
    """Its footer still says which ticks it holds, but reading any of its rows is an error."""
    content = file.read_bytes()
    footer = 8 + int.from_bytes(content[-8:-4], "little")
    file.write_bytes(content[:4] + b"\xff" * (len(content) - footer - 4) + content[-footer:])
