-- The changes store. A tick is each device's and region's last row, from the tick's key frame up to the tick itself.
-- full.sql defines the same names for the other store.

CREATE OR REPLACE VIEW assignment_changes AS
SELECT * EXCLUDE (filename) FROM stored.assignment_changes WHERE tick <= newest_tick();
COMMENT ON VIEW assignment_changes IS 'Per device that appeared, fell silent, or changed its region or offset';

CREATE OR REPLACE VIEW sample_changes AS
SELECT * EXCLUDE (filename) FROM stored.sample_changes WHERE tick <= newest_tick();
COMMENT ON VIEW sample_changes IS 'Per new sample of a region';

CREATE OR REPLACE VIEW stored.frames AS
SELECT tick, max(tick) FILTER (key_frame) OVER (ORDER BY tick) AS frame FROM main.ticks;

-- The shape of this query is what keeps it from reading all history. `tick` comes from `wanted` alone, so a filter on it
-- sinks to there, and the join then hands the range of the wanted frames to the scan of the changes. A window over the
-- changes, or a lateral join, would block one or the other.
CREATE OR REPLACE VIEW stored.framed_regions AS
WITH changes AS (
    SELECT tick, device_id, region_id, ${device_offset} AS device_offset FROM stored.assignment_changes
    UNION ALL BY NAME
    SELECT * EXCLUDE (filename) FROM stored.sample_changes
), standing AS (
    SELECT wanted.tick, device_id, arg_max_null(COLUMNS('region_id|device_offset|leader_id|value|sampled_at'), c.tick)
    FROM (FROM changes LEFT JOIN stored.frames USING (tick)) c
    JOIN stored.frames wanted ON c.frame = wanted.frame AND c.tick BETWEEN wanted.frame AND wanted.tick
    GROUP BY wanted.tick, device_id, if(device_id IS NULL, region_id, NULL)
)
SELECT tick, region_id, any_value(COLUMNS('leader_id|value|sampled_at')), count(device_id) AS size,
    list({device_id: device_id, device_offset: device_offset}) FILTER (device_id IS NOT NULL) AS members
FROM standing
WHERE region_id IS NOT NULL
GROUP BY tick, region_id
HAVING size > 0;

CREATE OR REPLACE VIEW stored.framed_members AS
SELECT tick, region_id, leader_id, value AS sample, unnest(members, recursive := true) FROM stored.framed_regions;

-- The other way spreads each change over the ticks for which it holds. That is many times quicker for a long span or one
-- device, but skips no frame. Views of all history go this way, and script.py chooses for the others.
CREATE OR REPLACE VIEW stored.steps AS
SELECT *, max(step) OVER (PARTITION BY frame) + 1 AS next_frame
FROM (SELECT *, row_number() OVER (ORDER BY tick) AS step FROM stored.frames WHERE frame IS NOT NULL);

-- Blocks of a few steps give the joins a key.
CREATE OR REPLACE MACRO stored.spans(changes, subject) AS TABLE
SELECT *, unnest(range(since // 16, (next - 1) // 16 + 1)) AS block
FROM (
    SELECT * EXCLUDE (tick, step), step AS since, least(lead(step) OVER (PARTITION BY subject ORDER BY step), next_frame) AS next
    FROM query_table(changes) JOIN stored.steps USING (tick)
)
WHERE region_id IS NOT NULL;

CREATE OR REPLACE VIEW stored.spread_assignments AS
WITH changes AS (FROM stored.assignment_changes)
SELECT tick, step, device_id, region_id, ${device_offset} AS device_offset
FROM stored.spans('changes', device_id) JOIN stored.steps ON block = step // 16 AND step >= since AND step < next;

-- The key names the step, or a filter on the sample would let DuckDB pair all of a region's members and samples first.
CREATE OR REPLACE MACRO stored.with_samples(name) AS TABLE
WITH changes AS (FROM stored.sample_changes)
SELECT its.*, leader_id, value, sampled_at
FROM query_table(name) its LEFT JOIN stored.spans('changes', region_id) s
    ON s.region_id = if(step > 0, its.region_id, NULL) AND block = step // 16 AND step >= since AND step < next;

CREATE OR REPLACE VIEW stored.spread_members AS
WITH members AS (FROM stored.spread_assignments) SELECT * RENAME (value AS sample) FROM stored.with_samples('members');

CREATE OR REPLACE VIEW stored.spread_regions AS
WITH sizes AS (SELECT tick, step, region_id, count(*) AS size FROM stored.spread_assignments GROUP BY ALL)
FROM stored.with_samples('sizes');

CREATE OR REPLACE MACRO stored.reading(value) AS cast_to_type(error(
    'That needs the readings, which a folder made with --store changes does not keep. '
    || 'The view reconstructed has the region and the estimate of every device in every tick.'
), value);

-- One row of errors, so that no filter or count can turn the refusal into an empty answer.
CREATE OR REPLACE MACRO stored.from_readings(name) AS TABLE
SELECT stored.reading(COLUMNS(*)) FROM (SELECT first(COLUMNS(*)) FROM query_table(name) WHERE false)
WHERE stored.reading(true);

CREATE OR REPLACE VIEW assignments AS
SELECT tick, device_id, region_id, leader_id, stored.reading(NULL::DOUBLE) AS value,
    stored.reading(NULL::DOUBLE) AS path_error, stored.reading(NULL::TIMESTAMPTZ) AS read_at${last_assignment_column}
FROM stored.${way}_members;
COMMENT ON VIEW assignments IS 'Per tick and live device: its region and leader. Its value is not stored';

CREATE OR REPLACE VIEW stored.live_values AS
SELECT tick, device_id, value, read_at, 0::DOUBLE AS rounding FROM main.assignments;

CREATE OR REPLACE VIEW stored.undated_values AS SELECT * EXCLUDE (read_at) FROM stored.live_values;

CREATE OR REPLACE VIEW samples AS
SELECT tick, region_id, leader_id, value, sampled_at, size, NULL::DOUBLE AS mean, NULL::DOUBLE AS std,
    NULL::DOUBLE AS min, NULL::DOUBLE AS max, NULL::DOUBLE AS max_error
FROM stored.${way}_regions;
COMMENT ON VIEW samples IS 'Per tick and region: its sample and size. Statistics of its members are not stored';

CREATE OR REPLACE VIEW reconstructed AS
SELECT tick, device_id, NULL::DOUBLE AS value, sample, NULL::DOUBLE AS error, region_id,
    sample + device_offset AS estimate, device_offset, 0::DOUBLE AS rounding
FROM stored.${way}_members;
COMMENT ON VIEW reconstructed IS 'Per tick and live device: its estimate, and the sample and offset that make it';

CREATE OR REPLACE VIEW stored.all_assignments AS SELECT tick, device_id, region_id FROM stored.spread_assignments;
CREATE OR REPLACE VIEW stored.all_samples AS SELECT *, NULL::DOUBLE AS mean, NULL::DOUBLE AS std FROM stored.spread_regions;

CREATE OR REPLACE VIEW stored.errors AS SELECT tick, NULL::DOUBLE AS rmse, NULL::DOUBLE AS max_error FROM main.ticks;

-- These stay quick when the time is a subquery too. The aggregate tells DuckDB that there is one row, so that it finds
-- that row first and skips other frames. lookups.sql explains the columns' names.
CREATE OR REPLACE MACRO stored.frame_at(time) AS TABLE
SELECT max(_at) AS _tick, max(_from) AS _frame
FROM (SELECT tick AS _at, frame AS _from FROM stored.frames) WHERE _at = tick_of(time);

CREATE OR REPLACE MACRO stored.assignments_at(time) AS TABLE
SELECT _tick, _device_id, arg_max_null(_region, _since) AS _region_id, NULL::DOUBLE AS _value,
    arg_max_null(_its_offset, _since) AS _offset
FROM (
    SELECT tick AS _since, device_id AS _device_id, region_id AS _region, ${device_offset} AS _its_offset
    FROM stored.assignment_changes
)
JOIN stored.frame_at(time) ON _since BETWEEN _frame AND _tick
GROUP BY _tick, _device_id
HAVING _region_id IS NOT NULL;

CREATE OR REPLACE MACRO stored.samples_at(time) AS TABLE
SELECT region_id AS _region_id,
    struct_pack(tick, region_id, leader_id, value, sampled_at, size, mean, std, min, max, max_error) AS _sample
FROM (
    SELECT _tick AS tick, _region_id AS region_id, unnest(arg_max(_new, _since)), any_value(_size) AS size,
        NULL::DOUBLE AS mean, NULL::DOUBLE AS std, NULL::DOUBLE AS min, NULL::DOUBLE AS max, NULL::DOUBLE AS max_error
    FROM (
        SELECT tick AS _since, region_id AS _region_id, struct_pack(leader_id, value, sampled_at) AS _new
        FROM stored.sample_changes
    )
    JOIN stored.frame_at(time) ON _since BETWEEN _frame AND _tick
    LEFT JOIN (SELECT _region_id, count(*) AS _size FROM stored.assignments_at(time) GROUP BY ALL) USING (_region_id)
    GROUP BY _tick, _region_id
);
