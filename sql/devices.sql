-- Devices compared with their neighbours, by the links that held in each tick.
--
-- The neighbour's row comes by LEFT JOIN, which DuckDB does not reorder. Left to choose, it may first pair all devices
-- of a tick with each other, and that never ends on a large fleet.

CREATE OR REPLACE VIEW stored.link_spans AS
SELECT a, b, from_tick, coalesce(to_tick, 'infinity') AS to_tick, stored.fleet_day(from_tick) AS day
FROM main.links
WHERE NOT removed;

-- A device stands alone when it is a region by itself, while most of its live neighbours, and at least two, share one.
-- With offsets a region holds any levels, so values decide: no neighbour is within the tolerance of the device, and those
-- that agree are within it of the neighbours' median.
CREATE OR REPLACE VIEW lone_readings AS
WITH neighbours AS (
    SELECT a AS device_id, b AS neighbour_id, from_tick, to_tick, day FROM stored.link_spans
    UNION ALL
    SELECT b, a, from_tick, to_tick, day FROM stored.link_spans
), around AS (
    SELECT s.tick, s.leader_id AS device_id, s.mean AS value, other.region_id, count(other.value) AS agreeing,
        stored.mean(other.value) AS neighbours_value
    FROM samples s
    JOIN neighbours n ON n.device_id = s.leader_id AND day = stored.fleet_day(s.tick)
        AND n.from_tick <= s.tick AND s.tick < n.to_tick
    LEFT JOIN assignments other ON other.tick = s.tick AND other.device_id = n.neighbour_id
    WHERE s.size = 1 AND NOT stored.offsets()
    GROUP BY ALL
), first_neighbours AS (
    FROM neighbours QUALIFY neighbour_id = min(neighbour_id) OVER (PARTITION BY device_id, day)
), doubtful AS MATERIALIZED (
    -- One neighbour clears most readings. Joining every reading with all of them takes more memory than a query has.
    SELECT one.tick, one.device_id, one.value, tolerance
    FROM stored.live_values one
    LEFT JOIN first_neighbours n ON n.device_id = one.device_id AND day = stored.fleet_day(one.tick)
        AND n.from_tick <= one.tick AND one.tick < n.to_tick
    LEFT JOIN stored.live_values other ON other.tick = one.tick AND other.device_id = n.neighbour_id
    LEFT JOIN ticks ON ticks.tick = one.tick
    WHERE stored.offsets() AND (stored.difference(one.value, other.value) < stored.bound(one.value, tolerance)) IS NOT true
), unmatched AS MATERIALIZED (
    -- Lists cannot spill to disk, so they are made only for these few.
    SELECT one.tick, one.device_id, one.value, tolerance
    FROM doubtful one
    JOIN neighbours n ON n.device_id = one.device_id AND day = stored.fleet_day(one.tick)
        AND n.from_tick <= one.tick AND one.tick < n.to_tick
    LEFT JOIN stored.live_values other ON other.tick = one.tick AND other.device_id = n.neighbour_id
    GROUP BY one.tick, one.device_id, one.value, tolerance
    HAVING min(stored.difference(one.value, other.value)) >= stored.bound(one.value, tolerance)
), apart AS (
    SELECT one.tick, one.device_id, one.value, tolerance, list(other.value) FILTER (other.value IS NOT NULL) AS nearby,
        if(stored.period() IS NULL, quantile_disc(other.value, 0.5), stored.mean(other.value)) AS middle
    FROM unmatched one
    JOIN neighbours n ON n.device_id = one.device_id AND day = stored.fleet_day(one.tick)
        AND n.from_tick <= one.tick AND one.tick < n.to_tick
    LEFT JOIN stored.live_values other ON other.tick = one.tick AND other.device_id = n.neighbour_id
    GROUP BY one.tick, one.device_id, one.value, tolerance
), alone AS (
    SELECT tick, device_id, any_value(value) AS value, arg_max(neighbours_value, agreeing) AS neighbours_value,
        sum(agreeing)::BIGINT AS neighbours, max(around.agreeing) AS agreeing
    FROM around
    GROUP BY tick, device_id
    UNION ALL
    SELECT tick, device_id, value, middle + list_avg([stored.turn(its, middle) FOR its IN agreed]), len(nearby), len(agreed)
    FROM (
        SELECT *, [its FOR its IN nearby IF stored.difference(its, middle) < stored.bound(its, tolerance)] AS agreed
        FROM apart
    )
), answer AS (
    FROM alone WHERE agreeing >= 2 AND 2 * agreeing > neighbours
)
FROM stored.from_readings('answer');
COMMENT ON VIEW lone_readings IS 'Per tick and device that stood alone among neighbours that agreed';

-- A share finds the sensor that was always odd, and a run the one that failed late in a long history.
CREATE OR REPLACE VIEW outliers AS
WITH runs AS (
    SELECT *, stored.tick_number(tick) - row_number() OVER (PARTITION BY device_id ORDER BY tick) AS run
    FROM lone_readings
), alone AS (
    SELECT device_id, count(*) AS ticks_alone, max(run_length) AS longest_run,
        avg(stored.turn(value, neighbours_value)) AS mean_offset, min(tick) AS first_tick, max(tick) AS last_tick
    FROM (SELECT *, count(*) OVER (PARTITION BY device_id, run) AS run_length FROM runs)
    GROUP BY device_id
), answer AS (
    SELECT device_id, ticks, ticks_alone, ticks_alone / ticks AS share, longest_run, mean_offset, first_tick, last_tick
    FROM alone
    JOIN (SELECT device_id, count(*) AS ticks FROM assignments WHERE region_id IS NOT NULL OR stored.offsets() GROUP BY ALL)
        USING (device_id)
    WHERE ticks_alone >= 3 AND (4 * ticks_alone >= ticks OR longest_run >= 12)
)
FROM stored.from_readings('answer') ORDER BY share DESC, device_id;
COMMENT ON VIEW outliers IS 'Devices that keep standing alone: a failing sensor or a local source';

-- A neighbour stands for a device when their readings differ by less than the device's bound. Where that is not in
-- the sensor's unit, it does so when they share a region.
CREATE OR REPLACE MACRO stored.stands_for(other, value, tolerance, together) AS
if(stored.bounds_readings(), stored.difference(value, other) < stored.bound(value, tolerance), together);

CREATE OR REPLACE VIEW redundant_devices AS
WITH compared AS NOT MATERIALIZED (
    SELECT tick, device_id, value, NULL AS leader_id FROM stored.live_values WHERE stored.bounds_readings()
    UNION ALL
    SELECT tick, device_id, value, leader_id FROM assignments WHERE NOT stored.bounds_readings() AND region_id IS NOT NULL
), pairs AS (
    SELECT a, b, avg(stored.difference(one.value, other.value)) AS mean_difference,
        max(stored.difference(one.value, other.value)) AS max_difference,
        [
            count(*) FILTER (stored.stands_for(other.value, one.value, tolerance, one.leader_id = other.leader_id)),
            count(*) FILTER (stored.stands_for(one.value, other.value, tolerance, one.leader_id = other.leader_id))
        ] AS covered
    FROM compared one
    JOIN stored.link_spans ON a = one.device_id AND day = stored.fleet_day(one.tick)
        AND from_tick <= one.tick AND one.tick < to_tick
    LEFT JOIN compared other ON other.tick = one.tick AND other.device_id = b
    LEFT JOIN ticks ON ticks.tick = one.tick
    GROUP BY a, b
), answer AS (
    SELECT device_id, neighbour_id, ticks, ticks_covered, ticks_covered / ticks AS share, mean_difference, max_difference
    FROM (SELECT unnest([a, b]) AS device_id, unnest([b, a]) AS neighbour_id, unnest(covered) AS ticks_covered, * FROM pairs)
    JOIN (SELECT device_id, count(*) AS ticks FROM compared GROUP BY device_id) USING (device_id)
    WHERE ticks_covered >= 3 AND 100 * ticks_covered >= 95 * ticks
    QUALIFY row_number() OVER (PARTITION BY device_id ORDER BY ticks_covered DESC, mean_difference, neighbour_id) = 1
)
FROM stored.from_readings('answer') ORDER BY share DESC, mean_difference, device_id;
COMMENT ON VIEW redundant_devices IS 'Devices that one neighbour stands for in at least 95% of their ticks';
