"""python -m benchmarks [NAME ...]: prints Markdown on standard output, and each run's time on standard error."""

import argparse
import os
import platform
import subprocess
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path

from . import (
    consumers,
    feed,
    field,
    files,
    health,
    kills,
    kinds,
    offsets,
    rounds,
    savings,
    schemas,
    soak,
    streams,
    tiles,
    views,
)
from .fleets import fleet
from .measuring import Bench, measure


def _script(name: str) -> Callable[[Bench], object]:
    return lambda _: subprocess.run([sys.executable, "-P", Path(__file__).with_name(name)], check=True)


BENCHMARKS: dict[str, Callable[[Bench], object]] = {
    "startup": files.startup,
    "replay": files.replay,
    "drain": streams.drain,
    "opening": views.opening,
    "questions": views.questions,
    "bytewax": files.bytewax,
    "clients": streams.clients,
    "delay": streams.delay,
    "backlog": streams.backlog,
    "size": files.size,
    "length": files.length,
    "tiles": tiles.tiles,
    "rounds": rounds.rounds,
    "savings": savings.savings,
    "offsets": offsets.offsets,
    "feed": feed.feed,
    "schemas": schemas.schemas,
    "signals": kinds.signals,
    "moving": kinds.moving,
    "edits": kinds.edits,
    "health": health.health,
    "field": field.accuracy,
    "field-speed": field.speed,
    "field-growth": field.growth,
    "fewest": _script("fewest.py"),
    "map": _script("map.py"),
    "views": views.views,
    "api": consumers.api,
    "postgres": consumers.postgres,
    "kills": kills.kills,
    "soak": soak.soak,
}
_ON_REQUEST = ("field", "field-growth", "map", "views", "api", "postgres", "kills", "soak")


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument(
        "names",
        nargs="*",
        metavar="NAME",
        help=f"any of {', '.join(BENCHMARKS)}; default: all but {', '.join(_ON_REQUEST)}",
    )
    parser.add_argument("--repeats", type=int, default=3, help="runs of each contender")
    parser.add_argument("--scale", type=float, default=1, help="shrink the inputs, such as 0.1")
    given = parser.parse_args()
    if unknown := [name for name in given.names if name not in BENCHMARKS]:
        parser.error(f"there is no benchmark {unknown[0]}")
    print(f"{os.cpu_count()} cores, {platform.system()} {platform.machine()}, Python {platform.python_version()}")
    with tempfile.TemporaryDirectory(prefix="spacefluid-bench-") as work:
        bench = Bench(Path(work), given.repeats, given.scale)
        # The kernels are compiled once per installation, so that is not counted.
        measure(fleet(bench, 500, 5).replay(bench.work), bench.work)
        for name in given.names or [name for name in BENCHMARKS if name not in _ON_REQUEST]:
            BENCHMARKS[name](bench)


main()
