"""What SQL costs: opening a folder, usual questions on a simulated year, and each view's time and peak memory."""

import sys
import time
from datetime import UTC, datetime, timedelta
from pathlib import Path
from statistics import median

import pyarrow.parquet as pq

from spacefluid.lab.simulate import plume_fleet
from spacefluid.sql import snapshot
from spacefluid.sql.script import read_script

from .fleets import fleet
from .measuring import PROGRAM, Bench, measure, race, ratio

STORES = {"Full": (), "Packed": ("--pack-after", "0d"), "Offsets": ("--offsets",), "Changes": ("--store", "changes")}
_START = datetime(2025, 1, 1, tzinfo=UTC)
_ARGUMENTS = {
    "(time)": "(newest_tick())",
    "(device, time)": "('air-0001', newest_tick())",
    "(first, last)": "(NULL, NULL)",
}
QUESTIONS = {
    "One device's year": "device_id = '{device}'",
    "One local day, as a range": "tick >= '2025-01-08 16:00Z' AND tick < '2025-01-09 16:00Z'",
    "One local day, as a date": "timezone('Asia/Taipei', tick)::DATE = '2025-01-09'",
}
_NEED_READINGS = ("assignments", "readings", "daily", "lone_readings", "outliers", "redundant_devices", "device_health")


def opening(bench: Bench) -> None:
    given, lone, config = fleet(bench, 500, 48), bench.work / "lone", bench.work / "thirty.toml"
    config.write_text("".join(f'[signals.s{number:02d}]\nvalue_field = "value"\n' for number in range(30)))
    measure(given.replay(lone), bench.work)
    measure(given.replay(many := bench.work / "many", "--config", config), bench.work)
    one = "WHERE device_id = 'air-001' AND tick = '2025-01-01 01:00Z'"

    def python(opened: str, rows: str) -> list[object]:
        return [sys.executable, "-P", "-c", f'{opened}.execute("SELECT value FROM {rows} {one}").fetchall()']

    commands = {
        "DuckDB alone, one value from the files": python(
            "import duckdb; duckdb", f"'{lone}/out/assignments/*/*.parquet'"
        ),
        "`connect`, and that value": python(
            f"from spacefluid.sql import connect; connect('{lone}/out')", "assignments"
        ),
        '`sql DIR "SELECT 1"`': [PROGRAM, "sql", lone / "out", "SELECT 1"],
        "`count(*)`, one signal": [PROGRAM, "sql", lone / "out", "SELECT count(*) FROM assignments"],
        "`count(*)`, one of 30": [PROGRAM, "sql", many / "out", "SELECT count(*) FROM s07.assignments"],
    }
    contenders = {name: lambda _, command=command: command for name, command in commands.items()}
    bare, connected, asked, alone, among = race(bench, "Opening a folder", contenders, 2 * bench.repeats).values()
    ratio("CPU time of `connect` and one value, against DuckDB alone", connected.cpu / bare.cpu)
    ratio("CPU time of `SELECT 1`, against DuckDB alone", asked.cpu / bare.cpu)
    ratio("CPU time of a count among 30 signals, against one", among.cpu / alone.cpu)


def questions(bench: Bench) -> None:
    for devices, store in ((516, "Changes"), (1000, "Packed")):
        folders, device = [year(bench, name, devices) for name in ("Full", store)], f"air-{1:0{len(str(devices))}d}"
        print(f"\n### A year of {devices:,} hourly devices: CPU seconds\n")
        print(f"| | Full | {store} | Ratio |\n|---|---|---|---|")
        for question, where in QUESTIONS.items():
            runs = [[answer(each, where.format(device=device)) for each in folders] for _ in range(bench.repeats)]
            full, other = map(median, zip(*runs, strict=True))
            print(f"| {question} | {full:.2f} | {other:.2f} | {other / full:.2f} |", flush=True)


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


def answer(folder: Path, where: str) -> float:
    with snapshot(folder) as database:
        began = time.process_time()
        query = f"SELECT tick, device_id, value, estimate, region_id FROM reconstructed WHERE {where}"
        if not len(database.execute(query).fetchnumpy()["tick"]):
            raise SystemExit(f"{query} gave no rows.")
        return time.process_time() - began


def year(bench: Bench, store: str, size: int = 1000) -> Path:
    readings, devices, out = (bench.work / f"year-{size}-{name}" for name in ("r.parquet", "d.parquet", store))
    if not readings.exists():
        table, ticks = plume_fleet(size, bench.scaled(8760), 0, timedelta(hours=1), _START)[:2]
        pq.write_table(table, devices)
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
