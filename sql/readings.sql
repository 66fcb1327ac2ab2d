-- The readings that the folder has kept: those that became a device's value for a tick, and those that came too late.
--
-- Rows of format 1 have no read_at, so their time is their tick's start, and a value that repeats the one before may
-- have been read again or merely retained. It is left out where the rest of history proves that it was retained. Keeping
-- the doubtful ones means that a replay gives every device its value again.
CREATE OR REPLACE VIEW readings AS
WITH undated AS NOT MATERIALIZED (
    SELECT tick, device_id, value, epoch_us(tick) // stored.tick_micros() AS step FROM assignments WHERE read_at IS NULL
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
        ON gone.device_id = ends.device_id AND epoch_us(from_tick) // stored.tick_micros() = last_step + 1
), judged AS (
    SELECT *, is_new OR step IS NOT DISTINCT FROM last_read AS proven, count_if(proven) OVER (PARTITION BY tick) AS known
    FROM silences
), answer AS (
    SELECT device_id, read_at AS time, value, tick, false AS late FROM assignments WHERE read_at >= tick
    UNION ALL
    SELECT device_id, tick, value, tick, false
    FROM judged LEFT JOIN ticks USING (tick)
    WHERE proven OR (known < used AND step < coalesce(last_read, step + 1))
    UNION ALL
    SELECT device_id, time, value, tick_of(time), true FROM late_readings
)
FROM stored.from_readings('answer');
COMMENT ON VIEW readings IS 'Per reading that was used or came late. Values that were merely retained are left out';
