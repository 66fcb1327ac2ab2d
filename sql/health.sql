-- Which sensors are broken. docs/health.md gives the rules, and the reasons for their numbers.
--
-- Nothing here holds a row for each reading: the readings stream into sums by device and period, and devices are
-- compared on those. lookups.sql says why the arguments meet only columns with odd names.

CREATE OR REPLACE MACRO stored.quartiles(number) AS quantile_cont(number, [0.25, 0.5, 0.75]);

-- The tables of values, devices and links are named, so that field/broken.py can judge a large fleet in parts.
CREATE OR REPLACE MACRO stored.health_of(first, last, values_table, devices_table, links_table) AS TABLE
WITH span AS MATERIALIZED (
    -- Steps count the ticks in which the fleet reported, so an outage of all silences nobody.
    SELECT _tick AS tick, _tolerance AS tolerance, row_number() OVER in_order AS step, ntile(48) OVER in_order AS period
    FROM (SELECT tick AS _tick, tolerance AS _tolerance FROM ticks WHERE used > 0)
    WHERE _tick >= coalesce(tick_of(first), '-infinity') AND _tick <= coalesce(tick_of(last), 'infinity')
    WINDOW in_order AS (ORDER BY _tick)
), whole AS MATERIALIZED (
    SELECT max(tick) AS last_tick, max(step) AS steps,
        if(stored.bounds_readings(), arg_max(tolerance, tick), 0) AS tolerance
    FROM span
), periods AS MATERIALIZED (
    SELECT period, min(tick) AS first_tick, max(tick) AS last_tick FROM span GROUP BY period
), fresh AS NOT MATERIALIZED (
    SELECT device_id, tick, step, period, value, coalesce(read_at, tick) AS time, rounding
    FROM query_table(values_table) JOIN span USING (tick)
    WHERE coalesce(read_at, tick) >= tick
), levels AS MATERIALIZED (
    SELECT device_id, period, stored.mean(value) AS level, count(*) AS readings, min(step) AS first_step,
        max(step) AS last_step, arg_max(value, step) AS last_value, max(time) AS last_read,
        min(value) AS lowest, max(value) AS highest, max(rounding) AS rounding
    FROM fresh
    GROUP BY device_id, period
), fleet AS MATERIALIZED (
    SELECT device_id, from_tick, coalesce(readings, 0) AS readings, first_step, last_step, last_value, last_read
    FROM whole
    JOIN query_table(devices_table) ON NOT removed AND from_tick <= last_tick AND last_tick < coalesce(to_tick, 'infinity')
    LEFT JOIN (
        SELECT device_id, sum(readings)::BIGINT AS readings, min(first_step) AS first_step, max(last_step) AS last_step,
            arg_max(last_value, last_step) AS last_value, max(last_read) AS last_read
        FROM levels
        GROUP BY device_id
    ) USING (device_id)
), linked AS MATERIALIZED (
    SELECT unnest([a, b]) AS device_id, unnest([b, a]) AS neighbour_id, period, last_tick
    FROM query_table(links_table)
    JOIN periods ON day = stored.fleet_day(last_tick) AND from_tick <= last_tick AND last_tick < to_tick
), neighbours AS MATERIALIZED (
    SELECT device_id, neighbour_id FROM linked JOIN whole USING (last_tick)
),

-- Silent: it has missed five of its usual intervals.
silent AS (
    SELECT device_id, 'silent' AS symptom, tick AS since, last_value AS evidence
    FROM fleet CROSS JOIN whole JOIN span ON step = last_step + 1
    WHERE steps - last_step >= 5 * if(readings > 1, (last_step - first_step) / (readings - 1), last_step)
    UNION ALL
    SELECT device_id, 'silent', tick, NULL
    FROM (FROM fleet WHERE readings = 0) ASOF JOIN span ON from_tick <= tick CROSS JOIN whole
    WHERE steps - step + 1 >= 5
),

-- Stuck: its last readings are all the same, while its neighbours' went far or took many values.
last_moves AS MATERIALIZED (
    SELECT device_id, coalesce(max(step) FILTER (value <> last_value), 0) AS moved_at
    FROM fresh JOIN fleet USING (device_id)
    GROUP BY device_id
), witnesses AS MATERIALIZED (
    SELECT device_id AS suspect, witness, moved_at, last_step
    FROM last_moves JOIN fleet USING (device_id)
    JOIN (SELECT device_id, neighbour_id AS witness FROM neighbours UNION ALL SELECT device_id, device_id FROM fleet)
        USING (device_id)
    WHERE last_step - moved_at >= 6
), meanwhile AS (
    SELECT suspect, witness = suspect AS itself, count(*) AS readings, min(tick) AS since,
        least(max(value) - min(value), max(stored.turn(value, 0)) - min(stored.turn(value, 0))) AS moved,
        approx_count_distinct(value) AS different, max(value) AS highest, max(rounding) AS rounding
    FROM fresh JOIN witnesses ON device_id = witness
    WHERE step - moved_at BETWEEN 1 AND last_step - moved_at
    GROUP BY suspect, witness
), stuck AS (
    SELECT suspect AS device_id, 'stuck' AS symptom, any_value(since) FILTER (itself) AS since,
        quantile_disc(moved, 0.5) FILTER (NOT itself) AS evidence
    FROM meanwhile CROSS JOIN whole
    GROUP BY suspect, tolerance
    HAVING any_value(readings) FILTER (itself) >= 6
            AND evidence >= nullif(stored.bound(any_value(highest) FILTER (itself), tolerance), 0)
                -- Rounding may have hidden a step of its own, and added one to its neighbours' moves.
                + 4 * max(rounding)
        OR any_value(readings) FILTER (itself) >= 24 AND quantile_disc(different, 0.5) FILTER (NOT itself) >= 12
),

-- Drifted and biased go by a device's gap: its level in a period, less the median of its neighbours' levels.
linked_levels AS MATERIALIZED (
    -- A step of its own, or the planner may join all devices' levels with each other by period alone.
    SELECT device_id, neighbour_id, period, level FROM linked JOIN levels USING (device_id, period)
), around AS MATERIALIZED (
    -- DuckDB keeps the values once for these three, since they are the same call.
    SELECT device_id, period, stored.quartiles(difference)[2] AS gap, any_value(level) - gap AS usual,
        stored.quartiles(difference)[3] - stored.quartiles(difference)[1] AS scatter,
        median(lowest) AS low, median(highest) AS high
    FROM (
        SELECT own.device_id, period, own.level, stored.turn(own.level, other.level) AS difference, lowest, highest
        FROM linked_levels own
        JOIN levels other(neighbour_id) USING (neighbour_id, period)
        -- Medians take half the time when their rows come together.
        ORDER BY period, own.device_id
    )
    GROUP BY device_id, period
    HAVING count(*) >= 2
), gaps AS MATERIALIZED (
    SELECT *, cume_dist() OVER (PARTITION BY device_id ORDER BY period) AS elapsed,
        CASE WHEN elapsed <= 1 / 3 THEN 'early' WHEN elapsed <= 3 / 4 THEN 'middle' ELSE 'late' END AS part
    FROM around
    QUALIFY count(*) OVER (PARTITION BY device_id) >= 12
), calm AS MATERIALIZED (
    -- On a plume's slope the neighbours scatter, and a gap says little about the sensor.
    FROM gaps QUALIFY scatter <= median(scatter) OVER (PARTITION BY device_id, part)
), trends AS MATERIALIZED (
    SELECT device_id, median(gap) FILTER (part = 'early') AS early, median(gap) FILTER (part = 'middle') AS middle,
        median(gap) FILTER (part = 'late') AS late, late - early AS change, median(gap) AS overall,
        median(scatter) AS scatter, median(scatter) FILTER (part = 'late') AS late_scatter,
        stored.bound(median(usual), any_value(tolerance)) AS tolerance
    FROM calm CROSS JOIN whole
    GROUP BY device_id
), typical AS (
    -- Where sound devices differ by more than the tolerance, the fleet's own spread sets the bar.
    SELECT median(abs(change)) AS typical_change, median(abs(overall)) AS typical_gap FROM trends
), apart AS MATERIALIZED (
    SELECT device_id, early,
        least(early * sign(overall), middle * sign(overall), late * sign(overall))
            > greatest(1.5 * tolerance, 5 * typical_gap, scatter, abs(change)) AS biased,
        if(biased, overall, change) AS evidence
    FROM trends CROSS JOIN typical
    WHERE biased OR abs(change) > greatest(tolerance, 5 * typical_change, 1.5 * late_scatter) AND abs(late) > abs(early)
),

-- A companion is a device within two links that went at least half as far the same way, against the suspect's neighbours.
ways AS MATERIALIZED (
    SELECT device_id, via, unnest([via, beyond]) AS other
    FROM apart JOIN neighbours near(device_id, via) USING (device_id) JOIN neighbours far(via, beyond) USING (via)
), pairs AS MATERIALIZED (
    SELECT device_id, other, biased, evidence, period, part, usual
    FROM (SELECT DISTINCT device_id, other FROM ways WHERE other <> device_id)
    JOIN apart USING (device_id)
    JOIN calm USING (device_id)
), others AS MATERIALIZED (
    SELECT pairs.device_id, other, if(
        biased, median(stored.turn(level, usual)),
        median(stored.turn(level, usual)) FILTER (part = 'late')
            - median(stored.turn(level, usual)) FILTER (part = 'early')
    ) / evidence >= 0.5 AS companion
    FROM pairs JOIN levels ON levels.device_id = other AND levels.period = pairs.period
    GROUP BY pairs.device_id, other, biased, evidence
), plumes AS (
    -- The suspect is in a plume if it is connected to two companions, and beside one if they are all around.
    SELECT device_id
    FROM ways JOIN others USING (device_id, other) JOIN others link(device_id, via, leads_on) USING (device_id, via)
    GROUP BY device_id
    HAVING count(DISTINCT other) FILTER (companion AND leads_on) >= 2
        OR count(DISTINCT other) FILTER (companion) >= greatest(2, count(DISTINCT other) / 3)
), astray AS (
    -- A drift dates from the period after which the gap was mostly past half of its change.
    SELECT device_id, if(biased, 'biased', 'drifted') AS symptom,
        if(biased, min(first_tick), arg_max(first_tick, (onwards, period))) AS since, evidence
    FROM (
        SELECT *, sum(sign((gap - early) / evidence - 0.5)) OVER (PARTITION BY device_id ORDER BY period DESC) AS onwards
        FROM apart ANTI JOIN plumes USING (device_id) JOIN gaps USING (device_id) JOIN periods USING (period)
    )
    GROUP BY device_id, biased, evidence
),

-- Erratic: again and again it reads far outside its neighbours' range, and comes back.
ranges AS MATERIALIZED (
    SELECT device_id, period, usual, low, high, lowest, highest,
        greatest(stored.bound(usual, tolerance), 2 * usual_gap) AS unit,
        greatest(5 * unit, high - low, 2 * scatter) AS far
    FROM around JOIN levels USING (device_id, period)
    CROSS JOIN whole CROSS JOIN (SELECT median(abs(gap)) AS usual_gap FROM around)
    WHERE stored.period() IS NULL AND unit > 0
    -- Only the readings of these devices are looked at one by one.
    QUALIFY count_if(greatest(low - lowest, highest - high) > far) OVER (PARTITION BY device_id) >= 3
), excursions AS (
    SELECT device_id, tick, step, value - usual AS gap, unit, greatest(low - value, value - high) AS outside,
        outside > far AS wild, wild AND outside > 12 * unit AS absurd,
        wild AND NOT lag(wild) OVER in_order AS leaps, absurd AND NOT lag(wild) OVER in_order AS leaps_far
    FROM fresh JOIN ranges USING (device_id, period)
    WINDOW in_order AS (PARTITION BY device_id ORDER BY step)
), erratic AS (
    -- A real source nearby also causes many smaller excursions, and a jam lasts.
    SELECT device_id, 'erratic' AS symptom, min(tick) FILTER (wild) AS since, arg_max(gap, outside) FILTER (wild) AS evidence
    FROM excursions CROSS JOIN whole
    GROUP BY device_id, steps
    HAVING count_if(wild) >= 0.02 * count(*) AND max(step) FILTER (wild) > 3 / 4 * steps AND (
        count_if(leaps_far) >= 5
        OR count_if(leaps) >= greatest(5, count_if(wild) / 3) AND count_if(wild) >= 2 * count_if(outside > unit AND NOT wild)
    )
),

answer AS (
    SELECT device_id, symptom, since, evidence, late AS gap, readings, last_read, last_value
    FROM fleet
    LEFT JOIN (
        FROM (FROM silent UNION ALL FROM stuck UNION ALL FROM erratic UNION ALL FROM astray)
        QUALIFY row_number() OVER (PARTITION BY device_id ORDER BY list_position(['silent', 'stuck', 'erratic'], symptom)) = 1
    ) USING (device_id)
    LEFT JOIN trends USING (device_id)
)
FROM stored.from_readings('answer') ORDER BY symptom NULLS LAST, device_id;

CREATE OR REPLACE MACRO device_health_between(first, last) AS TABLE
FROM stored.health_of(first, last, 'stored.live_values', 'main.devices', 'stored.link_spans');
COMMENT ON MACRO TABLE device_health_between IS 'device_health, judged on the ticks from one time to another';

CREATE OR REPLACE VIEW device_health AS FROM device_health_between(NULL, NULL);
COMMENT ON VIEW device_health IS 'Per device: whether it is silent, stuck, erratic, drifted or biased, since when, and by how much';
