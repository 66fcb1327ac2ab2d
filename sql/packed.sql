-- The packed days of a full store, as rows of the plain tables. connectors/store/ages/packing.py writes them.

CREATE OR REPLACE MACRO stored.later(time, micros) AS make_timestamptz(epoch_us(time) + micros);

CREATE OR REPLACE VIEW stored.decoded_values AS
SELECT tick, device_id, coalesce(value, (whole * base + rest) / scale) AS value, stored.later(tick, delay) AS read_at,
    rounding, delay, path_error
FROM stored.packed_readings;

CREATE OR REPLACE VIEW stored.unpacked_values AS
FROM stored.decoded_values WHERE tick >= stored.kept_from() AND tick <= stored.packed_until();

-- In these two, a row holds for the ticks from `since` to `until`.
CREATE OR REPLACE VIEW stored.memberships AS
SELECT tick AS since, stored.later(tick, lasts * step) AS until, device_id, region,
    ${device_offset} AS device_offset
FROM stored.packed_members;

CREATE OR REPLACE VIEW stored.held_samples AS
SELECT stored.later(founded, age * step) AS since, stored.later(founded, (age + lasts) * step) AS until, region,
    if(dated, name || replace(strftime(make_timestamp(epoch_us(founded)), '@%Y-%m-%dT%H:%M:%S.%fZ'), '.000000', ''), name)
        AS region_id,
    coalesce(leader_id, name) AS leader_id, coalesce(value, (whole * base + rest) / scale) AS sample,
    stored.later(founded, age * step + delay) AS sampled_at
FROM stored.packed_samples;

-- What follows from a reading and its sample. Where regions are gone, a reading is its own estimate.
CREATE OR REPLACE MACRO stored.estimated(joined) AS TABLE
SELECT * REPLACE (coalesce(path_error, if(sample IS NULL, NULL, error)) AS path_error)
FROM (
    SELECT * REPLACE (${device_offset} AS device_offset), coalesce(sample + device_offset, value) AS estimate,
        stored.difference(value, estimate) AS error
    FROM query_table(joined)
);

-- Blocks of a few ticks give the joins a key, so that a reading meets only a few rows.
CREATE OR REPLACE MACRO stored.block(tick) AS epoch_us(tick) // (8 * stored.tick_micros());
CREATE OR REPLACE MACRO stored.in_blocks(stretches) AS TABLE
SELECT *, unnest(range(stored.block(since), stored.block(until) + 1)) AS block FROM query_table(stretches);

-- All readings stream past the changes, but filtered ones are held while the changes stream past them. DuckDB decides
-- that by the weights in script.py, so our own bounds on the tick are written to stay above the joins. The second join's
-- key names the reading, or a filter on the sample would let DuckDB pair all of a region's members and samples first.
CREATE OR REPLACE VIEW stored.unpacked AS
WITH joined AS NOT MATERIALIZED (
    SELECT r.*, device_offset, region_id, leader_id, sample, sampled_at
    FROM stored.decoded_values r
    LEFT JOIN (WITH its AS (FROM stored.memberships) FROM stored.in_blocks('its')) m
        ON m.device_id = r.device_id AND m.block = stored.block(tick) AND tick >= m.since AND tick <= m.until
    LEFT JOIN (WITH its AS (FROM stored.held_samples) FROM stored.in_blocks('its')) s
        ON s.region = if(tick <= m.until, m.region, NULL) AND s.block = if(tick <= m.until, m.block, NULL)
        AND tick >= s.since AND tick <= s.until
    WHERE coalesce(tick, s.since) >= stored.kept_from() AND coalesce(tick, s.since) <= stored.packed_until()
)
FROM stored.estimated('joined');

-- One tick of it, which stays quick when the time is a subquery. lookups.sql says why the columns have odd names.
CREATE OR REPLACE MACRO stored.unpacked_at(time) AS TABLE
WITH joined AS (
    SELECT r.*, device_offset, region_id, leader_id, sample, sampled_at
    FROM (
        SELECT unnest(_row) FROM (SELECT tick AS _tick, its AS _row FROM stored.unpacked_values its)
        WHERE _tick = tick_of(time)
    ) r
    LEFT JOIN (
        SELECT unnest(_row) FROM (SELECT since AS _since, until AS _until, its AS _row FROM stored.memberships its)
        WHERE _since <= tick_of(time) AND _until >= tick_of(time)
    ) USING (device_id)
    LEFT JOIN (
        SELECT unnest(_row) FROM (SELECT since AS _since, until AS _until, its AS _row FROM stored.held_samples its)
        WHERE _since <= tick_of(time) AND _until >= tick_of(time)
    ) USING (region)
)
FROM stored.estimated('joined');

-- Statistics go by the members' distances from the sample, which keeps their digits. A square of the largest and the
-- smallest numbers would leave the range of a float, so those are taken in other units.
CREATE OR REPLACE MACRO stored.within(number, most) AS least(greatest(number, -most), most);
CREATE OR REPLACE MACRO stored.samples_of(members) AS TABLE
SELECT tick, region_id, any_value(leader_id) AS leader_id, any_value(sample) AS value, any_value(sampled_at) AS sampled_at,
    count(*) AS size,
    CASE
        WHEN stored.period() IS NOT NULL THEN fmod(fmod(any_value(sample) + avg(gap), stored.period()), stored.period())
        ELSE least(greatest(
            if(max(abs(reading)) > 1e140, avg(reading / 2 ** 560) * 2 ** 560, avg(reading)), min(reading)
        ), max(reading))
    END AS mean,
    CASE
        WHEN max(abs(gap)) > 1e140 THEN stddev_pop(if(stored.period() IS NULL, reading, gap) / 2 ** 560) * 2 ** 560
        WHEN max(abs(gap)) < 1e-140 THEN stddev_pop(stored.within(gap, 1e-140) * 2 ** 560) / 2 ** 560
        ELSE stddev_pop(stored.within(gap, 1e140))
    END AS std,
    if(stored.period() IS NULL, min(reading), min((gap, reading))[2]) AS min,
    if(stored.period() IS NULL, max(reading), max((gap, reading))[2]) AS max,
    max(path_error) AS max_error
FROM (SELECT * RENAME (value AS reading), stored.turn(value, sample) AS gap FROM query_table(members))
WHERE region_id IS NOT NULL
GROUP BY tick, region_id;

CREATE OR REPLACE VIEW stored.unpacked_samples AS
WITH members AS (FROM stored.unpacked) FROM stored.samples_of('members');
