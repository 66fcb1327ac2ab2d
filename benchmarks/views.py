"""Each view's and macro's time and peak memory, on a simulated year of 1,000 hourly devices."""

import time
from datetime import UTC, datetime, timedelta
from pathlib import Path

import pyarrow.parquet as pq

from spacefluid.lab.simulate import plume_fleet
from spacefluid.sql import snapshot
from spacefluid.sql.script import read_script

from .measuring import PROGRAM, Bench, measure

STORES = {"Full": (), "Packed": ("--pack-after", "0d"), "Offsets": ("--offsets",), "Changes": ("--store", "changes")}
_START = datetime(2025, 1, 1, tzinfo=UTC)
_ARGUMENTS = {
    "(time)": "(newest_tick())",
    "(device, time)": "('air-0001', newest_tick())",
    "(first, last)": "(NULL, NULL)",
}
QUESTIONS = {
    "One device's year": "device_id = 'air-0001'",
    "One local day, as a range": "tick >= '2025-01-08 16:00Z' AND tick < '2025-01-09 16:00Z'",
    "One local day, as a date": "timezone('Asia/Taipei', tick)::DATE = '2025-01-09'",
}
_NEED_READINGS = ("assignments", "readings", "daily", "lone_readings", "outliers", "redundant_devices", "device_health")


def views(bench: Bench) -> None:
    folders, cells = {name: year(bench, name) for name in STORES}, {}
    for name, folder in folders.items():
        with snapshot(folder) as database:
            listed = database.execute(read_script("contents")).fetchall()
        for source in (source for source, kind, _ in listed if kind != "macro"):
            if name != "Changes" or not source.startswith(_NEED_READINGS):
                cells.setdefault(source, {})[name] = ask(folder, source)
    rule = "|---" * (1 + len(STORES)) + "|"
    print(f"\n### Views on a year: seconds and peak MB\n\n| View | {' | '.join(STORES)} |\n{rule}")
    for source, row in cells.items():
        print(f"| `{source}` | {' | '.join(row.get(name, '') for name in STORES)} |")
    print(f"\n### Questions on an open year: CPU seconds\n\n| Question | {' | '.join(STORES)} |\n{rule}")
    for question, where in QUESTIONS.items():
        print(f"| {question} | {' | '.join(f'{answer(folder, where):.2f}' for folder in folders.values())} |")


def answer(folder: Path, where: str) -> float:
    with snapshot(folder) as database:
        began = time.process_time()
        database.execute(
            f"SELECT tick, device_id, value, estimate, region_id FROM reconstructed WHERE {where}"
        ).fetchnumpy()
        return time.process_time() - began


def year(bench: Bench, store: str) -> Path:
    readings, devices, out = (bench.work / name for name in ("year.parquet", "year-devices.parquet", f"year-{store}"))
    if not readings.exists():
        fleet, ticks = plume_fleet(1000, bench.scaled(8760), 0, timedelta(hours=1), _START)[:2]
        pq.write_table(fleet, devices)
        first = next(ticks)
        with pq.ParquetWriter(readings, first.schema) as writer:
            writer.write_table(first)
            for rows in ticks:
                writer.write_table(rows)
    flags = "--devices", devices, "--tick", "1h", "--tolerance", 5, "--above", 50, *STORES[store]
    measure([PROGRAM, "replay", readings, *flags, "--out", out], bench.work)
    return out


def ask(folder: Path, source: str) -> str:
    """Every column is computed, and none is printed."""
    name, bracket, parameters = source.partition("(")
    query = f"SELECT sum(hash(COLUMNS(*))) FROM {name}{_ARGUMENTS.get(bracket + parameters, '')}"
    usage = measure([PROGRAM, "sql", folder, query], folder.parent)
    return f"{usage.seconds:.1f} s, {usage.peak / 1e6:,.0f}"
