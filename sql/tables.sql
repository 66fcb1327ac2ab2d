-- The tables, up to the last tick that is published in full.

CREATE OR REPLACE VIEW assignments AS
SELECT tick, device_id, region_id, leader_id, value, path_error FROM stored.assignments WHERE tick <= newest_tick();
COMMENT ON VIEW assignments IS 'Per tick and live device: its region, its reading and its path error';

CREATE OR REPLACE VIEW samples AS
SELECT tick, region_id, leader_id, value, sampled_at, size, mean, std, min, max, max_error
FROM stored.samples
WHERE tick <= newest_tick();
COMMENT ON VIEW samples IS 'Per tick and region: its sample, and statistics of its members';

CREATE OR REPLACE VIEW ticks AS
SELECT tick, devices, regions, used, superseded, rounds, messages FROM stored.ticks WHERE tick <= newest_tick();
COMMENT ON VIEW ticks IS 'Per tick: counts of devices, regions, readings, rounds and messages';

CREATE OR REPLACE VIEW rejects AS
SELECT time, reason, detail, origin, payload FROM stored.rejects;
COMMENT ON VIEW rejects IS 'Per refused message or row: why, and where it came from';

CREATE OR REPLACE VIEW devices AS
SELECT * EXCLUDE (from_tick, removed), from_tick, removed,
    lead(from_tick) OVER (PARTITION BY device_id ORDER BY from_tick) AS to_tick
FROM stored.devices;
COMMENT ON VIEW devices IS 'Per device and change to it: its columns, from from_tick until before to_tick';

CREATE OR REPLACE VIEW links AS
SELECT a, b, from_tick, removed, lead(from_tick) OVER (PARTITION BY a, b ORDER BY from_tick) AS to_tick
FROM stored.links;
COMMENT ON VIEW links IS 'Per link and change to it: its two ends, from from_tick until before to_tick';

CREATE OR REPLACE VIEW reconstructed AS
SELECT tick, a.device_id, a.value, s.value AS sample, abs(a.value - s.value) AS error, region_id
FROM assignments a JOIN samples s USING (tick, region_id);
COMMENT ON VIEW reconstructed IS 'Per tick and device: its reading, the sample that stands for it, and the error';
