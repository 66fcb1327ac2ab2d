"""DuckDB: the mean per grid cell and tick of a CSV, to means.parquet. Argument: FLEET_FOLDER.

Tuned: stated types and dialect, so nothing is sniffed; times without a zone; whole numbers as keys; no order kept.
"""

import sys

import duckdb

QUERY = """
COPY (
    WITH cells AS (
        SELECT device_id,
            floor((lat - min(lat) OVER ()) / (max(lat) OVER () - min(lat) OVER ()) * (32 - 1e-9))::SMALLINT * 32
            + floor((lon - min(lon) OVER ()) / (max(lon) OVER () - min(lon) OVER ()) * (32 - 1e-9))::SMALLINT AS cell
        FROM read_csv($devices, header = true, auto_detect = false,
            columns = {device_id: 'VARCHAR', lat: 'DOUBLE', lon: 'DOUBLE', town: 'VARCHAR'})
    ), means AS (
        SELECT cell, epoch_us(time) // 300_000_000 AS tick, avg(value) AS mean, count(*) AS readings
        FROM read_csv($readings, header = true, auto_detect = false,
            columns = {device_id: 'VARCHAR', time: 'TIMESTAMP', value: 'DOUBLE'})
        JOIN cells USING (device_id)
        GROUP BY ALL
    )
    SELECT * REPLACE (make_timestamp(tick * 300_000_000) AS tick) FROM means
) TO 'means.parquet' (COMPRESSION zstd)
"""

folder = sys.argv[1]
# Written into the text, since binding parameters would make DuckDB import numpy.
query = QUERY
for name in ("devices", "readings"):
    query = query.replace(f"${name}", "'{}'".format(f"{folder}/{name}.csv".replace("'", "''")))
duckdb.connect(config={"preserve_insertion_order": False}).execute(query)
