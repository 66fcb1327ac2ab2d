-- How the regions change over time.

-- Standard deviations divide by n.
CREATE OR REPLACE VIEW tick_metrics AS
WITH units AS (
    -- The square of an absurd reading overflows, and DuckDB would fail the whole query for that one tick.
    SELECT *, if(max(abs(mean)) OVER by_tick > 1e140, pow(2, 560), 1) AS unit,
        if(max(std) OVER by_tick > 1e140, pow(2, 560), 1) AS spread_unit,
        if(stored.period() IS NULL, 0, atan2(
            avg(sin(mean * 2 * pi() / stored.period())) OVER by_tick, avg(cos(mean * 2 * pi() / stored.period())) OVER by_tick
        ) * stored.period() / (2 * pi())) AS middle
    FROM stored.all_samples
    WINDOW by_tick AS (PARTITION BY tick)
), metrics AS (
    SELECT tick, count(*) AS regions, avg(size) AS mean_size,
        unit * stddev_pop(stored.turn(mean, middle) / unit) AS std_of_means,
        avg(std) AS mean_of_stds, spread_unit * stddev_pop(std / spread_unit) AS std_of_stds,
        sum(size)::BIGINT AS devices
    FROM units
    GROUP BY tick, unit, spread_unit
), moves AS (
    SELECT now.tick, count(*) AS moves
    FROM stored.all_assignments now
    JOIN stored.all_assignments was
        ON was.device_id = now.device_id AND stored.tick_number(was.tick) + 1 = stored.tick_number(now.tick)
    WHERE was.region_id <> now.region_id
    GROUP BY now.tick
)
SELECT metrics.*, rmse, max_error, coalesce(moves, 0) AS moves
FROM metrics LEFT JOIN stored.errors USING (tick) LEFT JOIN moves USING (tick)
ORDER BY tick;
COMMENT ON VIEW tick_metrics IS 'Per tick: the paper''s five metrics, and devices, RMSE, worst error and moves';

CREATE OR REPLACE VIEW region_lifetimes AS
SELECT region_id, min(tick) AS first_tick, max(tick) AS last_tick, count(*) AS ticks,
    min(size) AS min_size, avg(size) AS mean_size, max(size) AS max_size,
    min(value) AS min_sample, max(value) AS max_sample, count(DISTINCT leader_id) AS leaders
FROM stored.all_samples
GROUP BY region_id
ORDER BY first_tick, region_id;
COMMENT ON VIEW region_lifetimes IS 'Per region: when it lived, its sizes and the range of its samples';

-- Each tick is compared with the one published before it. A new region `came_from` an old one that gave it more than
-- half of its members, and an old region `went_to` a new one that took more than half of its own.
--
-- With hold, a region is the same for as long as its id is. Without hold the id is the leader's, so an id that ends
-- and one that begins are also the same region, under a new leader, if they share over half of the members of each.
CREATE OR REPLACE VIEW region_events AS
WITH steps AS (
    SELECT tick, lag(tick) OVER (ORDER BY tick) AS tick_before FROM ticks
), new_regions AS (
    SELECT tick, region_id AS new_id, leader_id AS new_leader, size AS new_size FROM stored.all_samples
), old_regions AS (
    SELECT steps.tick, region_id AS old_id, leader_id AS old_leader, size AS old_size
    FROM stored.all_samples was JOIN steps ON was.tick = steps.tick_before
), shares AS (
    SELECT now.tick, was.region_id AS old_id, now.region_id AS new_id, count(*) AS shared
    FROM stored.all_assignments now
    JOIN steps USING (tick)
    LEFT JOIN stored.all_assignments was ON was.tick = steps.tick_before AND was.device_id = now.device_id
    GROUP BY ALL
), flows AS MATERIALIZED (
    -- Outer joins keep their order. With inner ones, DuckDB may first pair all old regions with all new ones.
    SELECT *, old_id IS NOT NULL AND 2 * shared > new_size AS came_from, 2 * shared > old_size AS went_to
    FROM shares LEFT JOIN old_regions USING (tick, old_id) LEFT JOIN new_regions USING (tick, new_id)
), kept AS (
    SELECT n.tick, old_id, new_id, old_leader, new_leader, new_size
    FROM new_regions n JOIN old_regions o ON o.tick = n.tick AND old_id = new_id
), continued AS (
    FROM kept
    UNION ALL
    SELECT tick, old_id, new_id, old_leader, new_leader, new_size
    FROM flows ANTI JOIN kept k1 USING (tick, old_id) ANTI JOIN kept k2 USING (tick, new_id)
    WHERE came_from AND went_to AND NOT stored.hold()
)
SELECT tick, 'birth' AS event, new_id AS region_id, new_leader AS leader_id, new_size AS size,
    NULL::VARCHAR AS previous_leader_id, NULL::VARCHAR[] AS parts
FROM new_regions ANTI JOIN continued USING (tick, new_id)
UNION ALL
SELECT tick, 'death', old_id, old_leader, old_size, NULL, NULL
FROM old_regions ANTI JOIN continued USING (tick, old_id)
UNION ALL
SELECT tick, 'split', old_id, old_leader, old_size, NULL, list_sort(list(new_id))
FROM flows WHERE came_from GROUP BY tick, old_id, old_leader, old_size HAVING count(*) > 1
UNION ALL
SELECT tick, 'merge', new_id, new_leader, new_size, NULL, list_sort(list(old_id))
FROM flows WHERE went_to GROUP BY tick, new_id, new_leader, new_size HAVING count(*) > 1
UNION ALL
SELECT tick, 'leader_change', new_id, new_leader, new_size, old_leader, NULL
FROM continued WHERE old_leader <> new_leader
ORDER BY tick, event, region_id;
COMMENT ON VIEW region_events IS 'Births, deaths, splits, merges and changes of leader';
