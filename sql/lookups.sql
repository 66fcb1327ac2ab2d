-- Look-ups in one tick.
--
-- A macro's arguments are pasted into its body. So wherever an argument is used, the columns in scope have names that
-- no caller would: in value_at(device_id, tick), both must still mean the caller's columns.

CREATE OR REPLACE MACRO tolerance_at(time) AS
(SELECT _tolerance FROM (SELECT tick AS _tick, tolerance AS _tolerance FROM ticks) WHERE _tick = tick_of(time));
COMMENT ON MACRO tolerance_at IS 'The tolerance that held at a time';

-- The tick, and the range of from_tick that has the rows which hold in it and those which end them.
CREATE OR REPLACE MACRO stored.fleet_range(time) AS TABLE
SELECT max(_now) AS _now, coalesce(max(_start) FILTER (_start <= _now), '-infinity') AS _since,
    coalesce(min(_start) FILTER (_start > _now), 'infinity') AS _until
FROM (SELECT tick_of(time) AS _now)
LEFT JOIN (
    -- The oldest day's rows begin at its midnight, since --keep may have dropped its first ticks.
    SELECT if(row_number() OVER (ORDER BY _day) = 1, make_timestamptz(_day * 86400000000), min(tick)) AS _start
    FROM (SELECT tick, stored.fleet_day(tick) AS _day FROM ticks WHERE stored.moving())
    GROUP BY _day
) ON true;

CREATE OR REPLACE MACRO devices_at(time) AS TABLE
SELECT unnest(_device), _from AS from_tick, _to AS to_tick
FROM (
    SELECT arg_max(_device, _start) FILTER (_start <= _now) AS _device, max(_start) FILTER (_start <= _now) AS _from,
        arg_max(_removed, _start) FILTER (_start <= _now) AS _removed, min(_start) FILTER (_start > _now) AS _to
    FROM stored.fleet_range(time)
    JOIN (
        SELECT struct_pack(*COLUMNS(* EXCLUDE (from_tick, removed))) AS _device, device_id AS _id,
            from_tick::TIMESTAMPTZ AS _start, removed AS _removed
        FROM stored.devices
    ) ON _start BETWEEN _since AND _until
    GROUP BY _id
)
WHERE NOT _removed;
COMMENT ON MACRO TABLE devices_at IS 'The device table as it stood at a time';

CREATE OR REPLACE MACRO links_at(time) AS TABLE
SELECT _a AS a, _b AS b, max(_start) FILTER (_start <= _now) AS from_tick, min(_start) FILTER (_start > _now) AS to_tick
FROM stored.fleet_range(time)
JOIN (SELECT a AS _a, b AS _b, from_tick AS _start, removed AS _removed FROM stored.links)
    ON _start BETWEEN _since AND _until
GROUP BY _a, _b
HAVING NOT arg_max(_removed, _start) FILTER (_start <= _now);
COMMENT ON MACRO TABLE links_at IS 'The links as they stood at a time';

CREATE OR REPLACE MACRO value_at(device, time) AS TABLE
SELECT _tick AS tick, _device_id AS device_id, _value AS value, _sample.value AS sample,
    stored.difference(_value, coalesce(_sample.value + _offset, _value)) AS error, _sample.region_id, _sample.leader_id,
    _sample.sampled_at, coalesce(_sample.value + _offset, _value) AS estimate, _offset AS device_offset
FROM stored.assignments_at(time) LEFT JOIN (SELECT _region_id, _sample FROM stored.samples_at(time)) USING (_region_id)
WHERE _device_id = device::VARCHAR;
COMMENT ON MACRO TABLE value_at IS 'A device at a time: its value, sample, error, region and estimate';

CREATE OR REPLACE MACRO value_at(device, time) AS
(SELECT stored.reading(_value) FROM stored.assignments_at(time) WHERE _device_id = device::VARCHAR);
COMMENT ON MACRO value_at IS 'The value alone, for use in an expression';

-- A fleet has lat and lon, x and y, or neither. The last branch supplies those that it lacks.
CREATE OR REPLACE MACRO stored.positions(time) AS TABLE
SELECT device_id AS _device_id, radians(try_cast(lat AS DOUBLE)) AS _lat, radians(try_cast(lon AS DOUBLE)) AS _lon,
    try_cast(x AS DOUBLE) AS _x, try_cast(y AS DOUBLE) AS _y
FROM (FROM devices_at(time) UNION ALL BY NAME SELECT NULL AS lat, NULL AS lon, NULL AS x, NULL AS y WHERE false);

-- On the globe a centroid is the direction of the members' mean unit vector, so the date line is no special case.
CREATE OR REPLACE MACRO regions_at(time) AS TABLE
SELECT unnest(_sample), _members AS members,
    degrees(atan2(_north, sqrt(_front * _front + _east * _east))) AS centroid_lat,
    degrees(atan2(_east, _front)) AS centroid_lon,
    _x AS centroid_x, _y AS centroid_y
FROM stored.samples_at(time)
JOIN (
    SELECT _region_id, list_sort(list(_device_id)) AS _members, avg(_x) AS _x, avg(_y) AS _y,
        avg(cos(_lat) * cos(_lon)) AS _front, avg(cos(_lat) * sin(_lon)) AS _east, avg(sin(_lat)) AS _north
    FROM stored.assignments_at(time)
    LEFT JOIN stored.positions(time) USING (_device_id)
    GROUP BY _region_id
) USING (_region_id)
ORDER BY _region_id;
COMMENT ON MACRO TABLE regions_at IS 'The regions at a time, with members and centroid';

CREATE OR REPLACE VIEW current_regions AS FROM regions_at(newest_tick());
COMMENT ON VIEW current_regions IS 'The regions of the newest tick, with members and centroid';
