-- The views and macros of one spacefluid folder, for DuckDB 2.0 or later.
-- The schema `stored` is internal: it holds the folder's settings, and its files as they are.

SET GLOBAL TimeZone = 'UTC';

${schemas};

-- A glob pattern. Change it here if the folder moves.
CREATE OR REPLACE MACRO stored.folder() AS ${folder};
CREATE OR REPLACE MACRO stored.tick_micros() AS ${tick_micros}::BIGINT;
CREATE OR REPLACE MACRO stored.hold() AS ${hold};
CREATE OR REPLACE MACRO stored.offsets() AS ${offsets};
-- Whether the tolerance is in the sensor's unit.
CREATE OR REPLACE MACRO stored.bounds_readings() AS ${bounds_readings};

-- NULL unless values wrap.
CREATE OR REPLACE MACRO stored.period() AS ${period};

-- From the other to the value: with a period, the shorter way round.
CREATE OR REPLACE MACRO stored.turn(value, other) AS if(
    stored.period() IS NULL, value - other, fmod(value - other + stored.period() / 2, stored.period()) - stored.period() / 2
);
CREATE OR REPLACE MACRO stored.difference(value, other) AS if(
    stored.period() IS NULL,
    abs(value - other),
    least(abs(value - other) % stored.period(), stored.period() - abs(value - other) % stored.period())
);
CREATE OR REPLACE MACRO stored.angle(value) AS value * 2 * pi() / stored.period();
CREATE OR REPLACE MACRO stored.direction(sine, cosine) AS
fmod(atan2(sine, cosine) * stored.period() / (2 * pi()), stored.period());
-- With a period, the direction of the mean unit vector.
CREATE OR REPLACE MACRO stored.mean(value) AS if(
    stored.period() IS NULL, avg(value), stored.direction(avg(sin(stored.angle(value))), avg(cos(stored.angle(value))))
);
CREATE OR REPLACE MACRO stored.bound(value, tolerance) AS greatest(tolerance, ${relative} * abs(value));

-- Devices that move have all their rows, and their links', restated each day. So a tick needs only its own day's.
CREATE OR REPLACE MACRO stored.moving() AS ${moving};
CREATE OR REPLACE MACRO stored.fleet_day(tick) AS if(stored.moving(), floor(epoch_us(tick) / 86400e6), 0)::INTEGER;

CREATE OR REPLACE MACRO stored.table_folder(table_name) AS stored.folder() || '/' || table_name;

-- One pattern for each depth, because ** passes over linked folders. Hidden names are skipped: macOS leaves a
-- ._NAME.parquet beside each file that it copies to a foreign disk.
CREATE OR REPLACE MACRO stored.files(table_name) AS list_transform(
    range(1, ${depth} + 1), lambda depth: stored.table_folder(table_name) || repeat('/[!.]*', depth) || '.parquet'
);

CREATE OR REPLACE MACRO stored.pack_files(part) AS stored.table_folder('packed') || '/[0-9]*T*_*/' || part || '.parquet';

-- Given the schema, DuckDB opens no file until a query needs its rows. A column that a file lacks is NULL.
CREATE OR REPLACE MACRO stored.scan(files, names, types, weight) AS TABLE
FROM read_parquet(
    files, allow_empty = true, hive_partitioning = false, filename = true, explicit_cardinality = weight,
    schema = map(names, list_transform(names, lambda name, i: {name: name, type: types[i], default_value: NULL}))
);

-- In each of these, the first branch supplies the columns while the table has no file.
${stored_tables}

CREATE OR REPLACE VIEW stored.devices AS
SELECT ${device_columns}
FROM (
    SELECT NULL::VARCHAR AS device_id, NULL::TIMESTAMPTZ AS from_tick, NULL::BOOLEAN AS removed
    WHERE false
    UNION ALL BY NAME
    FROM read_parquet(stored.files('devices'), allow_empty = true, hive_partitioning = false, union_by_name = true)
);

CREATE OR REPLACE MACRO tick_length() AS to_microseconds(stored.tick_micros());
COMMENT ON MACRO tick_length IS 'The usual length of a tick, as an interval';

-- Ticks have consecutive numbers, also where a clock change makes one longer or shorter.
CREATE OR REPLACE MACRO stored.number_at(micros) AS ${tick_number};
CREATE OR REPLACE MACRO stored.tick_number(tick) AS stored.number_at(epoch_us(tick));
CREATE OR REPLACE MACRO stored.tick_start(number) AS make_timestamptz(${tick_start});

-- A plain cast would read a time that has no offset in the session's zone.
CREATE OR REPLACE MACRO stored.in_utc(time) AS if(
    typeof(time) = 'TIMESTAMP WITH TIME ZONE' OR regexp_matches(time::VARCHAR, ':[\d.]+\s*[-+A-Za-z]'),
    make_timestamp(epoch_us(time::TIMESTAMPTZ)),
    time::TIMESTAMP
);

CREATE OR REPLACE MACRO tick_of(time) AS stored.tick_start(stored.tick_number(stored.in_utc(time)));
COMMENT ON MACRO tick_of IS 'The tick that covers a time';
CREATE OR REPLACE MACRO tick_end(time) AS stored.tick_start(stored.tick_number(stored.in_utc(time)) + 1);
COMMENT ON MACRO tick_end IS 'The end of the tick that covers a time, which is the start of the next';

-- The date in --day-zone.
CREATE OR REPLACE MACRO stored.day_of(tick) AS ${day_of_tick};

CREATE OR REPLACE MACRO stored.newest() AS ${newest_tick};
CREATE OR REPLACE MACRO newest_tick() AS stored.newest();
COMMENT ON MACRO newest_tick IS 'The last tick that is published in full';

-- The stretches of ticks that are packed, by the names of their folders.
CREATE OR REPLACE VIEW stored.packs AS
SELECT make_timestamptz(epoch_us(strptime(parts[1], '%Y-%m-%dT%H%M%S.%f'))) AS first_tick,
    make_timestamptz(epoch_us(strptime(parts[2], '%Y-%m-%dT%H%M%S.%f'))) AS last_tick, parts[4]::DOUBLE AS rounding
FROM (SELECT split(split(file, '/')[-2], '_') AS parts FROM glob(stored.pack_files('readings')));

-- The plain tables count only after this tick.
CREATE OR REPLACE MACRO stored.packed_until() AS (SELECT coalesce(max(last_tick), '-infinity') FROM stored.packs);

-- A pack may begin before the cut of --keep. On a full disk, only the name of an empty file records that.
CREATE OR REPLACE MACRO stored.kept_from() AS (
    SELECT coalesce(max(cut), '-infinity')
    FROM (
        SELECT (content ->> 'dropped_before')::TIMESTAMPTZ AS cut FROM read_text(stored.folder() || '/progress.jso[n]')
        UNION ALL
        SELECT make_timestamptz(split(file, '.')[-1]::BIGINT) FROM glob(stored.folder() || '/state/dropping.*')
    )
);

-- Each tick from which the rounding is another.
CREATE OR REPLACE MACRO stored.roundings() AS (
    SELECT list({since: first_tick, rounding: rounding} ORDER BY first_tick)
    FROM (FROM stored.packs QUALIFY rounding <> lag(rounding, 1, 0) OVER (ORDER BY first_tick))
);

CREATE OR REPLACE MACRO stored.tolerance() AS (
    SELECT (content ->> '$.settings.tolerance')::DOUBLE FROM read_text(stored.folder() || '/spacefluid.json')
);
CREATE OR REPLACE MACRO tolerance() AS stored.tolerance();
COMMENT ON MACRO tolerance IS 'The tolerance that holds from now on';
