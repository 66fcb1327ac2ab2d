"""Stock bytewax: the event-time mean per grid cell of a CSV, with recovery on. Arguments: FLEET_FOLDER READINGS.

Tuned: large batches, one parsing step, cached times, unordered folding, and a clock that ignores the wall.
"""

import json
import sys
from datetime import UTC, datetime, timedelta
from functools import cache
from pathlib import Path

import bytewax.operators as op
from bytewax.connectors.files import CSVSource, FileSink
from bytewax.dataflow import Dataflow
from bytewax.operators.windowing import EventClock, TumblingWindower, fold_window
from bytewax.recovery import RecoveryConfig, init_db_dir
from bytewax.testing import run_main

folder, expected = Path(sys.argv[1]), int(sys.argv[2])
cells = json.loads((folder / "cells.json").read_text())
parse_time = cache(datetime.fromisoformat)
origin = datetime(2025, 1, 1, tzinfo=UTC)

flow = Dataflow("grid")
rows = op.input("read", flow, CSVSource(folder / "readings.csv", batch_size=50_000))
readings = op.flat_map_batch(
    "parse", rows, lambda batch: [(cells[r["device_id"]], (parse_time(r["time"]), float(r["value"]))) for r in batch]
)
clock = EventClock(lambda reading: reading[0], timedelta(0), now_getter=lambda: origin, to_system_utc=lambda _: None)
sums = fold_window(
    "sum",
    readings,
    clock,
    TumblingWindower(timedelta(minutes=5), origin),
    lambda: (0.0, 0),
    lambda total, reading: (total[0] + reading[1], total[1] + 1),
    lambda one, other: (one[0] + other[0], one[1] + other[1]),
    ordered=False,
)
lines = op.map("mean", sums.down, lambda s: ("all", f"{s[0]},{s[1][0]},{s[1][1][0] / s[1][1][1]},{s[1][1][1]}"))
means = Path("means.csv")
means.touch()
op.output("write", lines, FileSink(means))

Path("recovery").mkdir()
init_db_dir(Path("recovery"), 1)
run_main(flow, recovery_config=RecoveryConfig(Path("recovery")))
assert sum(int(line.rpartition(",")[2]) for line in means.read_text().split()) == expected
