"""Replays: against DuckDB and stock bytewax, and across fleet sizes and file lengths."""

import sys

from .fleets import PEERS, fleet
from .measuring import PROGRAM, Bench, race, ratio


def replay(bench: Bench) -> None:
    given = fleet(bench, 30_000, bench.scaled(1000), quoted=True)
    contenders = {
        "`spacefluid replay`": given.replay,
        "DuckDB, mean per grid cell": lambda _: [sys.executable, PEERS / "duckdb_grid.py", given.folder],
    }
    title = f"A CSV of {given.devices:,} devices × {given.ticks:,} ticks, with quoted ids and times"
    ours, duck = race(bench, title, contenders).values()
    ratio("Rate against DuckDB", duck.time / ours.time)


def bytewax(bench: Bench) -> None:
    given = fleet(bench, 10_000, bench.scaled(400))
    contenders = {
        "`spacefluid replay`": given.replay,
        "bytewax, mean per grid cell": lambda _: [sys.executable, PEERS / "bytewax_grid.py", given.folder, given.size],
    }
    ours, peer = race(bench, f"A CSV of {given.devices:,} devices × {given.ticks:,} ticks", contenders).values()
    ratio("Times as fast as stock bytewax", peer.time / ours.time)


def size(bench: Bench) -> None:
    fleets = [fleet(bench, bench.scaled(devices), 10) for devices in (100_000, 1_000_000)]
    small, large = race(
        bench, "10 ticks of a large fleet", {f"{f.devices:,} devices": f.replay for f in fleets}
    ).values()
    ratio("Time for ten times the devices", large.time / small.time)


def length(bench: Bench) -> None:
    for shuffled in (False, True):
        fleets = [fleet(bench, 10_000, bench.scaled(ticks), shuffled=shuffled) for ticks in (200, 2000)]
        title = f"A longer replay, {'in random order' if shuffled else 'sorted'}"
        short, long = race(bench, title, {f"{f.size:,} readings": f.replay for f in fleets}, repeats=1).values()
        ratio("Peak memory for ten times the readings", long.peak / short.peak)


def startup(bench: Bench) -> None:
    given = fleet(bench, 500, 5)
    contenders = {
        "`import typer`": lambda _: [sys.executable, "-c", "import typer"],
        "`spacefluid --help`": lambda _: [PROGRAM, "--help"],
        "`spacefluid replay --help`": lambda _: [PROGRAM, "replay", "--help"],
        f"A replay of {given.size:,} readings": given.replay,
        "The same, with nothing compiled yet": lambda scratch: [
            "env",
            f"NUMBA_CACHE_DIR={scratch}",
            *given.replay(scratch),
        ],
    }
    floor, ours, *_ = race(bench, "Start-up", contenders, repeats=2 * bench.repeats).values()
    ratio("Time of `--help`, against the import", ours.time / floor.time)
