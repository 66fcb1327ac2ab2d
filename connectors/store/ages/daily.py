"""Stores the exact rows of the view `daily`, before the readings behind them are rounded."""

from datetime import date, timedelta

import pyarrow as pa

from ....schemas.errors import unreadable
from ....schemas.tables import DAILY
from ..folder import DAILY_TABLE, Folder, file_name, move_in, sync
from ..merging import own_files
from ..parquet import read_groups, write_rows
from ..tables import by_folder
from .packing import times
from .packs import NEVER

# With longer ticks, the rows would take about as much as the exact readings.
LONGEST_TICK = timedelta(days=1) / 12


def summed_until(folder: Folder) -> int:
    """The last tick that the stored rows count."""
    newest = sorted(own_files(folder, DAILY_TABLE), key=lambda file: file.stem[-12:])[-1:]
    ends = (times(group["last_tick"]) for file in newest for group in read_groups(file, ["last_tick"]))
    return max((int(end.max(initial=NEVER)) for end in ends), default=NEVER)


def store_daily(folder: Folder, last_day: date) -> None:
    """Those not yet stored, as one file, so that all of its rows are there or none."""
    # DuckDB is slow to load, and only this step of the upkeep needs it.
    import duckdb

    from ....sql.connection import snapshot

    query = f"FROM stored.unstored_days WHERE day <= '{last_day}' ORDER BY day, device_id"
    try:
        with snapshot(folder.path, only_for=query) as database:
            rows = database.sql(query).to_arrow_table()
    except (duckdb.Error, pa.ArrowException) as error:
        raise unreadable(folder.path, error) from None
    number = 1 + max((int(file.stem[-12:]) for file in own_files(folder, DAILY_TABLE)), default=0)
    for days, part in by_folder(rows.select(DAILY.names).cast(DAILY), "last_tick", most=0) if len(rows) else ():
        (work := folder.state / "merging" / DAILY_TABLE).mkdir(parents=True, exist_ok=True)
        write_rows(work / "rows", DAILY_TABLE, part, by_series=True)
        sync(work / "rows")
        move_in({work / "rows": folder.path / DAILY_TABLE / days / file_name(number, number)})
