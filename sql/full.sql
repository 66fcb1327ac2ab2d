-- The full store, which has a row for every live device and region in every tick.
-- changes.sql defines the same names for the other store. The later scripts build on either.

CREATE OR REPLACE VIEW stored.plain_assignments AS
SELECT * EXCLUDE (filename) FROM stored.assignments WHERE tick > stored.packed_until() AND tick <= newest_tick();

CREATE OR REPLACE VIEW stored.plain_samples AS
SELECT * EXCLUDE (filename) FROM stored.samples WHERE tick > stored.packed_until() AND tick <= newest_tick();

CREATE OR REPLACE VIEW assignments AS
FROM stored.plain_assignments
UNION ALL
SELECT tick, device_id, region_id, leader_id, value, path_error, read_at${last_assignment_column} FROM stored.unpacked;
COMMENT ON VIEW assignments IS 'Per tick and live device: its region, its value, its path error and when it was read';

CREATE OR REPLACE VIEW samples AS FROM stored.plain_samples UNION ALL FROM stored.unpacked_samples;
COMMENT ON VIEW samples IS 'Per tick and region: its sample, and statistics of its members';

-- Each live device's value in each tick, for what needs no regions.
CREATE OR REPLACE VIEW stored.live_values AS
SELECT tick, device_id, value, read_at, 0::DOUBLE AS rounding FROM stored.plain_assignments
UNION ALL
SELECT tick, device_id, value, read_at, rounding FROM stored.unpacked_values;

-- Those of format 1, which have no read_at. DuckDB skips all other files by their statistics.
CREATE OR REPLACE VIEW stored.undated_values AS
SELECT tick, device_id, value, 0::DOUBLE AS rounding FROM stored.plain_assignments WHERE read_at IS NULL
UNION ALL
SELECT tick, device_id, value, rounding FROM stored.unpacked_values WHERE delay IS NULL;

CREATE OR REPLACE VIEW stored.all_assignments AS FROM main.assignments WHERE region_id IS NOT NULL;
CREATE OR REPLACE VIEW stored.all_samples AS FROM main.samples;

CREATE OR REPLACE VIEW reconstructed AS
SELECT tick, a.device_id, a.value, s.value AS sample,
    stored.difference(a.value, s.value + ${device_offset}) AS error, region_id,
    s.value + ${device_offset} AS estimate, ${device_offset} AS device_offset, 0::DOUBLE AS rounding
FROM stored.plain_assignments a JOIN stored.plain_samples s USING (tick, region_id)
UNION ALL
SELECT tick, device_id, value, sample, error, region_id, estimate, device_offset, rounding FROM stored.unpacked;
COMMENT ON VIEW reconstructed IS 'Per tick and live device: its estimate, and the sample and offset that make it';

-- Without offsets, a region's squared errors add up to size × (std² + (mean - sample)²), which saves reading its members.
CREATE OR REPLACE VIEW stored.errors AS
SELECT tick, sqrt(sum(size * (std * std + stored.turn(mean, value) * stored.turn(mean, value))) / sum(size)) AS rmse,
    max(greatest(stored.difference(max, value), stored.difference(min, value))) AS max_error
FROM stored.plain_samples
WHERE NOT stored.offsets()
GROUP BY tick
UNION ALL
SELECT tick, sqrt(avg(path_error * path_error)), max(path_error)
FROM stored.plain_assignments
WHERE stored.offsets()
GROUP BY tick
UNION ALL
SELECT tick, sqrt(avg(error * error)), max(error) FROM stored.unpacked WHERE region_id IS NOT NULL GROUP BY tick;

-- These two mark what needs the readings: one value, and the rows of a named subquery.
CREATE OR REPLACE MACRO stored.reading(value) AS value;
CREATE OR REPLACE MACRO stored.from_readings(name) AS TABLE FROM query_table(name);

-- With a constant time, DuckDB drops other days' files by name. Files outside a dated folder may hold any tick.
CREATE OR REPLACE MACRO stored.may_hold(file, time) AS
strftime(make_timestamp(epoch_us(tick_of(time))), '%Y-%m-%d')
    BETWEEN regexp_extract(file, '/(\d{4}-\d\d-\d\d)(_\d{4}-\d\d-\d\d)?/[^/]*$', 1)
    AND regexp_extract(file, '/(\d{4}-\d\d-\d\d_)?(\d{4}-\d\d-\d\d)/[^/]*$', 2) || '~';

-- lookups.sql says why these columns have odd names.
CREATE OR REPLACE MACRO stored.assignments_at(time) AS TABLE
SELECT * EXCLUDE (_file) FROM (
    SELECT tick AS _tick, device_id AS _device_id, region_id AS _region_id, value AS _value,
        ${device_offset} AS _offset, filename AS _file
    FROM stored.assignments
)
WHERE _tick = tick_of(time) AND stored.may_hold(_file, time) AND _tick > stored.packed_until() AND _tick <= newest_tick()
UNION ALL
SELECT tick, device_id, region_id, value, device_offset FROM stored.unpacked_at(time);

CREATE OR REPLACE MACRO stored.samples_at(time) AS TABLE
SELECT * EXCLUDE (_file) FROM (
    SELECT tick AS _tick, region_id AS _region_id, filename AS _file,
        struct_pack(tick, region_id, leader_id, value, sampled_at, size, mean, std, min, max, max_error) AS _sample
    FROM stored.samples
)
WHERE _tick = tick_of(time) AND stored.may_hold(_file, time) AND _tick > stored.packed_until() AND _tick <= newest_tick()
UNION ALL
SELECT tick, region_id, struct_pack(*COLUMNS(*)) FROM (
    WITH members AS (FROM stored.unpacked_at(time)) FROM stored.samples_of('members')
);
