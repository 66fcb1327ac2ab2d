-- The views and macros of one spacefluid folder, for DuckDB 2.0 or later.
-- The schema `stored` is internal: it holds the folder's settings, and its files as they are.

SET GLOBAL TimeZone = 'UTC';

CREATE SCHEMA IF NOT EXISTS stored;

-- A glob pattern. Change it here if the folder moves.
CREATE OR REPLACE MACRO stored.folder() AS ${folder};
CREATE OR REPLACE MACRO stored.tick_micros() AS ${tick_micros}::BIGINT;
CREATE OR REPLACE MACRO stored.hold() AS ${hold};
-- Whether the tolerance is in the sensor's unit.
CREATE OR REPLACE MACRO stored.bounds_readings() AS ${bounds_readings};

-- Hidden files are skipped: macOS leaves a ._NAME.parquet beside each file that it copies to a foreign disk.
CREATE OR REPLACE MACRO stored.files(table_name) AS stored.folder() || '/' || table_name || '/**/[!.]*.parquet';

-- Given the schema, DuckDB opens no file until a query needs its rows.
CREATE OR REPLACE MACRO stored.scan(table_name, names, types) AS TABLE
FROM read_parquet(
    stored.files(table_name), allow_empty = true, hive_partitioning = false, filename = true,
    schema = map(names, list_transform(names, lambda name, i: {name: name, type: types[i], default_value: NULL}))
);

-- In each of these, the first branch supplies the columns while the table has no file.
CREATE OR REPLACE VIEW stored.assignments AS
SELECT NULL::TIMESTAMPTZ AS tick, NULL::VARCHAR AS device_id, NULL::VARCHAR AS region_id, NULL::VARCHAR AS leader_id,
    NULL::DOUBLE AS value, NULL::DOUBLE AS path_error, NULL::VARCHAR AS filename
WHERE false
UNION ALL BY NAME
FROM stored.scan(
    'assignments',
    ['tick', 'device_id', 'region_id', 'leader_id', 'value', 'path_error'],
    ['TIMESTAMPTZ', 'VARCHAR', 'VARCHAR', 'VARCHAR', 'DOUBLE', 'DOUBLE']
);

CREATE OR REPLACE VIEW stored.samples AS
SELECT NULL::TIMESTAMPTZ AS tick, NULL::VARCHAR AS region_id, NULL::VARCHAR AS leader_id, NULL::DOUBLE AS value,
    NULL::TIMESTAMPTZ AS sampled_at, NULL::BIGINT AS size, NULL::DOUBLE AS mean, NULL::DOUBLE AS std,
    NULL::DOUBLE AS min, NULL::DOUBLE AS max, NULL::DOUBLE AS max_error, NULL::VARCHAR AS filename
WHERE false
UNION ALL BY NAME
FROM stored.scan(
    'samples',
    ['tick', 'region_id', 'leader_id', 'value', 'sampled_at', 'size', 'mean', 'std', 'min', 'max', 'max_error'],
    ['TIMESTAMPTZ', 'VARCHAR', 'VARCHAR', 'DOUBLE', 'TIMESTAMPTZ', 'BIGINT', 'DOUBLE', 'DOUBLE', 'DOUBLE', 'DOUBLE',
        'DOUBLE']
);

CREATE OR REPLACE VIEW stored.ticks AS
SELECT NULL::TIMESTAMPTZ AS tick, NULL::BIGINT AS devices, NULL::BIGINT AS regions, NULL::BIGINT AS used,
    NULL::BIGINT AS superseded, NULL::BIGINT AS rounds, NULL::BIGINT AS messages
WHERE false
UNION ALL BY NAME
FROM stored.scan(
    'ticks',
    ['tick', 'devices', 'regions', 'used', 'superseded', 'rounds', 'messages'],
    ['TIMESTAMPTZ', 'BIGINT', 'BIGINT', 'BIGINT', 'BIGINT', 'BIGINT', 'BIGINT']
);

CREATE OR REPLACE VIEW stored.rejects AS
SELECT NULL::TIMESTAMPTZ AS time, NULL::VARCHAR AS reason, NULL::VARCHAR AS detail, NULL::VARCHAR AS origin,
    NULL::BLOB AS payload
WHERE false
UNION ALL BY NAME
FROM stored.scan(
    'rejects',
    ['time', 'reason', 'detail', 'origin', 'payload'],
    ['TIMESTAMPTZ', 'VARCHAR', 'VARCHAR', 'VARCHAR', 'BLOB']
);

CREATE OR REPLACE VIEW stored.links AS
SELECT NULL::VARCHAR AS a, NULL::VARCHAR AS b, NULL::TIMESTAMPTZ AS from_tick, NULL::BOOLEAN AS removed
WHERE false
UNION ALL BY NAME
FROM stored.scan('links', ['a', 'b', 'from_tick', 'removed'], ['VARCHAR', 'VARCHAR', 'TIMESTAMPTZ', 'BOOLEAN']);

CREATE OR REPLACE VIEW stored.devices AS
SELECT ${device_columns}
FROM (
    SELECT NULL::VARCHAR AS device_id, NULL::TIMESTAMPTZ AS from_tick, NULL::BOOLEAN AS removed
    WHERE false
    UNION ALL BY NAME
    FROM read_parquet(stored.files('devices'), allow_empty = true, hive_partitioning = false, union_by_name = true)
);

CREATE OR REPLACE MACRO tolerance() AS ${tolerance};
COMMENT ON MACRO tolerance IS 'The tolerance that the folder was made with';

CREATE OR REPLACE MACRO tick_length() AS to_microseconds(stored.tick_micros());
COMMENT ON MACRO tick_length IS 'The length of a tick, as an interval';

-- The remainder is taken twice because % keeps the sign of a time before 1970.
CREATE OR REPLACE MACRO tick_of(time) AS make_timestamptz(
    epoch_us(time::TIMESTAMPTZ)
    - (epoch_us(time::TIMESTAMPTZ) % stored.tick_micros() + stored.tick_micros()) % stored.tick_micros()
);
COMMENT ON MACRO tick_of IS 'The tick that covers a time';

CREATE OR REPLACE MACRO stored.newest() AS ${newest_tick};
CREATE OR REPLACE MACRO newest_tick() AS stored.newest();
COMMENT ON MACRO newest_tick IS 'The last tick that is published in full';
