-- The tables of every folder, up to the last tick that is published in full.

-- Format 1 did not store the tolerance, and could not change it.
CREATE OR REPLACE VIEW ticks AS
SELECT * EXCLUDE (filename) REPLACE (coalesce(tolerance, ${tolerance}) AS tolerance),
    coalesce(if(
        tick <= stored.packed_until(), list_filter(stored.roundings(), lambda its: its.since <= tick)[-1].rounding, NULL
    ), 0) AS rounding
FROM stored.ticks
WHERE tick <= newest_tick();
COMMENT ON VIEW ticks IS 'Per tick: counts of devices, regions, readings, rounds and messages, and the tolerance';

CREATE OR REPLACE VIEW rejects AS SELECT * EXCLUDE (filename) FROM stored.rejects;
COMMENT ON VIEW rejects IS 'Per refused message or row: why, and where it came from';

CREATE OR REPLACE VIEW late_readings AS SELECT * EXCLUDE (filename) FROM stored.late_readings;
COMMENT ON VIEW late_readings IS 'Per reading that arrived after its tick had closed: the grace that it needed';

CREATE OR REPLACE VIEW devices AS
SELECT * EXCLUDE (from_tick, removed), from_tick::TIMESTAMPTZ AS from_tick, removed,
    lead(from_tick::TIMESTAMPTZ) OVER (PARTITION BY device_id ORDER BY from_tick) AS to_tick
FROM stored.devices;
COMMENT ON VIEW devices IS 'Per device and change to it: its columns, from from_tick until before to_tick';

CREATE OR REPLACE VIEW links AS
SELECT a, b, from_tick, removed, lead(from_tick) OVER (PARTITION BY a, b ORDER BY from_tick) AS to_tick
FROM stored.links;
COMMENT ON VIEW links IS 'Per link and change to it: its two ends, from from_tick until before to_tick';
