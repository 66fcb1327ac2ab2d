"""How tiles spread the work of a large fleet over processes, and what they cost in samples. Needs Linux's /proc."""

import json
import os
import shutil
import subprocess
import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from statistics import median

import duckdb

from .fleets import fleet
from .measuring import Bench, Usage, measure, ratio

_WAYS = ("--tiles 1", "--tiles 16", "--tiles 16 --processes 2", "--tiles 16 --processes 4")
_TABLES = ("assignments", "samples", "ticks", "devices", "links")


def tiles(bench: Bench) -> None:
    given, out = fleet(bench, bench.scaled(1_000_000), 30), bench.work / "tiles"
    # Only a large fleet compiles all the kernels.
    measure(fleet(bench, given.devices, 2).replay(bench.work / "tiles-warm", "--tiles", 16), bench.work)
    runs: dict[str, list[list[Usage]]] = {way: [] for way in _WAYS}
    samples, digests = {}, set()
    for _ in range(bench.repeats):
        for way in _WAYS:
            runs[way].append(_each_process(given.replay(out, *way.split())))
            samples[way] = json.loads((out / "out" / "progress.json").read_text())["samples"]
            digests |= {_digest(out / "out")} if way != _WAYS[0] else set()
            shutil.rmtree(out)
    if len(digests) != 1:
        raise SystemExit("The rows of 16 tiles depend on the processes.")

    def middle(way: str, field: str, over: Callable[..., float] = max) -> float:
        return median(over(getattr(usage, field) for usage in run) for run in runs[way])

    print(f"\n### {given.devices:,} devices × {given.ticks} ticks\n")
    print(
        "| Flags | Seconds | CPU seconds of all | Of the busiest | Peak MB of the largest | Samples |"
        + "\n|---"
        + "|---" * 5
        + "|"
    )
    for way in _WAYS:
        times = " | ".join(
            f"{each:.1f}" for each in (middle(way, "seconds"), middle(way, "cpu", sum), middle(way, "cpu"))
        )
        print(f"| `{way}` | {times} | {middle(way, 'peak') / 1e6:,.0f} | {samples[way]:,} |")
    print("\nWith 16 tiles, every run wrote the same rows.\n")
    whole, one, two, four = _WAYS
    for base in one, whole:
        ratio(f"CPU of the busiest of 4 processes, against `{base}`", middle(four, "cpu") / middle(base, "cpu"))
        ratio(f"Memory of the largest of 4 processes, against `{base}`", middle(four, "peak") / middle(base, "peak"))
    ratio(f"CPU of 4 processes together, against `{one}`", middle(four, "cpu", sum) / middle(one, "cpu", sum))
    ratio("Speed of 2 processes, against 1", middle(one, "seconds") / middle(two, "seconds"))
    ratio("Samples added by 16 tiles, in percent", 100 * (samples[one] / samples[whole] - 1))


def _each_process(command: list[object]) -> list[Usage]:
    """As last seen before each ended."""
    began, seen = time.perf_counter(), {}
    with subprocess.Popen(list(map(str, command)), stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL) as first:
        while first.poll() is None:
            with suppress(OSError, KeyError):
                for pid in (
                    first.pid,
                    *map(int, Path(f"/proc/{first.pid}/task/{first.pid}/children").read_text().split()),
                ):
                    status = dict(line.split(":", 1) for line in Path(f"/proc/{pid}/status").read_text().splitlines())
                    jiffies = sum(map(int, Path(f"/proc/{pid}/stat").read_text().split()[13:15]))
                    seen[pid] = jiffies / os.sysconf("SC_CLK_TCK"), int(status["VmHWM"].split()[0]) * 1024
            time.sleep(0.05)
    if first.returncode:
        raise SystemExit(f"{' '.join(map(str, command))} failed.")
    return [Usage(time.perf_counter() - began, cpu, peak) for cpu, peak in seen.values()]


def _digest(folder: Path) -> tuple[object, ...]:
    query = "SELECT count(*), sum(hash(rows)) FROM read_parquet($files) rows"
    return tuple(duckdb.execute(query, {"files": f"{folder}/{table}/**/*.parquet"}).fetchone() for table in _TABLES)
