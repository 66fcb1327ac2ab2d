-- The readings that the folder has kept: those that became a device's value for a tick, and those that came too late.
--
-- Rows of format 1 have no read_at, so their time is their tick's start, and a value that repeats the one before may
-- have been read again or merely retained. It is left out where the rest of history proves that it was retained. Keeping
-- the doubtful ones means that a replay gives every device its value again.
CREATE OR REPLACE VIEW stored.used_readings AS
WITH undated AS NOT MATERIALIZED (
    SELECT tick, device_id, value, rounding, stored.tick_number(tick) AS step
    FROM stored.undated_values
), runs AS (
    SELECT *, step - row_number() OVER by_device AS run, value IS DISTINCT FROM lag(value) OVER by_device AS differs
    FROM undated
    WINDOW by_device AS (PARTITION BY device_id ORDER BY tick)
), ends AS (
    SELECT *, differs OR step = min(step) OVER by_run AS is_new, max(step) OVER by_run AS last_step,
        max(step) OVER () AS last_undated
    FROM runs
    WINDOW by_run AS (PARTITION BY device_id, run)
), silences AS (
    -- A device that fell silent was last read `retain` ticks before, unless it left the fleet.
    SELECT ends.*, if(last_step < last_undated AND gone.device_id IS NULL, last_step - ${retain}, NULL) AS last_read
    FROM ends
    LEFT JOIN (SELECT device_id, from_tick FROM devices WHERE removed) gone
        ON gone.device_id = ends.device_id AND stored.tick_number(from_tick) = last_step + 1
), judged AS (
    SELECT *, is_new OR step IS NOT DISTINCT FROM last_read AS proven, count_if(proven) OVER (PARTITION BY tick) AS known
    FROM silences
)
SELECT device_id, read_at AS time, value, tick, rounding FROM stored.live_values WHERE read_at >= tick
UNION ALL
SELECT device_id, tick, value, tick, judged.rounding
FROM judged LEFT JOIN ticks USING (tick)
WHERE proven OR (known < used AND step < coalesce(last_read, step + 1));

-- With --all-readings, these stand for their device's value in the tick until that is rounded.
CREATE OR REPLACE VIEW stored.all_readings AS
SELECT device_id, time, value, tick, repeat
FROM stored.superseded_readings SEMI JOIN (FROM main.ticks WHERE rounding = 0) USING (tick)
WHERE ${all_readings};

CREATE OR REPLACE VIEW stored.kept_readings AS
SELECT device_id, time, value, tick, false AS late, rounding, 0 AS repeat
FROM stored.used_readings ANTI JOIN stored.all_readings USING (device_id, tick)
UNION ALL
SELECT device_id, time, value, tick, false, 0, repeat FROM stored.all_readings
UNION ALL
SELECT device_id, time, value, tick_of(time), true, 0, 0 FROM late_readings;

CREATE OR REPLACE VIEW readings AS
WITH answer AS (SELECT * EXCLUDE (repeat) FROM stored.kept_readings) FROM stored.from_readings('answer');
COMMENT ON VIEW readings IS 'Per reading that was used or came late. Values that were merely retained are left out';

-- The day comes from `ticks` alone, so a filter on it sinks to there, and other days' readings are skipped.
CREATE OR REPLACE VIEW stored.unstored_days AS
SELECT day, device_id, count(*) AS count,
    if(stored.period() IS NULL, least(greatest(avg(value), min(value)), max(value)), stored.mean(value)) AS mean,
    min(value) AS min, max(value) AS max,
    if(coalesce(${above}, ${below}) IS NULL, NULL, count(*) FILTER (value >= ${above} OR value <= ${below}))
        AS ticks_past_limit,
    max(last_tick) AS last_tick,
    sqrt(avg(sin(stored.angle(value))) ** 2 + avg(cos(stored.angle(value))) ** 2) AS resultant, max(rounding) AS rounding
FROM stored.used_readings
JOIN (
    SELECT tick, stored.day_of(tick) AS day, max(tick) OVER (PARTITION BY day) AS last_tick
    FROM main.ticks
    WHERE tick > (SELECT coalesce(max(summed.last_tick), '-infinity') FROM stored.daily summed)
) USING (tick)
GROUP BY day, device_id;

-- A day has several parts if it was rounded while its service was stopped, and then went on.
CREATE OR REPLACE VIEW daily AS
WITH parts AS (
    SELECT * EXCLUDE (filename), 0::DOUBLE AS rounding FROM stored.daily
    UNION ALL
    FROM stored.unstored_days
), answer AS (
    SELECT day, device_id, sum(count)::BIGINT AS count,
        CASE
            WHEN count(*) = 1 THEN any_value(mean)
            WHEN stored.period() IS NULL THEN weighted_avg(mean, count)
            ELSE stored.direction(
                sum(count * resultant * sin(stored.angle(mean))), sum(count * resultant * cos(stored.angle(mean)))
            )
        END AS mean,
        min(min) AS min, max(max) AS max, sum(ticks_past_limit)::BIGINT AS ticks_past_limit, max(rounding) AS rounding
    FROM parts
    GROUP BY day, device_id
)
FROM stored.from_readings('answer');
COMMENT ON VIEW daily IS 'Per day and device: the count, mean, least and greatest of its values, and those past the limit';
