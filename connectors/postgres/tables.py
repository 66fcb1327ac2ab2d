"""What is made in the schema. Every unique key of a table that grows has its time, as a hypertable's must."""

# Of this copy, in the folder's state.
NAME = "postgres"
FORMAT_VERSION = 1
# By table, the column that says when a row has had its day.
ENDS = dict.fromkeys(("device_values", "samples", "episodes", "ticks"), "tick") | {"devices": "to_tick"}

# No IF NOT EXISTS, so that somebody else's table of the same name is never taken for ours.
CREATE = """
CREATE TABLE progress (
    signal text COLLATE "C" PRIMARY KEY,
    unit text,
    last_tick timestamptz NOT NULL,
    last_live_tick timestamptz,
    history text NOT NULL,
    commit_number bigint NOT NULL,
    commit_mark text NOT NULL,
    format_version integer NOT NULL
);
COMMENT ON TABLE progress IS 'Per signal: how far spacefluid has copied it, and from which folder';

CREATE TABLE device_values (
    tick timestamptz NOT NULL,
    signal text COLLATE "C" NOT NULL,
    device_id text COLLATE "C" NOT NULL,
    value double precision,
    estimate double precision,
    region_id text COLLATE "C",
    PRIMARY KEY (signal, device_id, tick)
);
CREATE INDEX ON device_values (signal, tick);
COMMENT ON TABLE device_values IS 'Per tick and live device: its value, its estimate and its region';

CREATE TABLE samples (
    tick timestamptz NOT NULL,
    signal text COLLATE "C" NOT NULL,
    region_id text COLLATE "C" NOT NULL,
    leader_id text COLLATE "C",
    value double precision,
    sampled_at timestamptz,
    size bigint,
    mean double precision,
    std double precision,
    min double precision,
    max double precision,
    max_error double precision,
    PRIMARY KEY (signal, tick, region_id)
);
COMMENT ON TABLE samples IS 'Per tick and region: its sample, and statistics of its members';

CREATE TABLE episodes (
    tick timestamptz NOT NULL,
    signal text COLLATE "C" NOT NULL,
    episode_id text COLLATE "C" NOT NULL,
    members text[],
    size bigint,
    peak double precision,
    peak_device_id text COLLATE "C",
    centre_lat double precision,
    centre_lon double precision,
    centre_x double precision,
    centre_y double precision,
    side text,
    threshold double precision,
    started timestamptz,
    absorbed text[],
    PRIMARY KEY (signal, tick, episode_id)
);
COMMENT ON TABLE episodes IS 'Per tick and episode of connected devices past a limit';

CREATE TABLE ticks (
    tick timestamptz NOT NULL,
    signal text COLLATE "C" NOT NULL,
    ends_at timestamptz,
    devices bigint,
    regions bigint,
    tolerance double precision,
    rounding double precision,
    copied_at timestamptz DEFAULT clock_timestamp(),
    PRIMARY KEY (signal, tick)
);
COMMENT ON TABLE ticks IS 'Per tick: its counts, its tolerance, and when it arrived here';

CREATE TABLE devices (
    from_tick timestamptz NOT NULL,
    to_tick timestamptz,
    signal text COLLATE "C" NOT NULL,
    device_id text COLLATE "C" NOT NULL,
    removed boolean NOT NULL,
    lat double precision,
    lon double precision,
    x double precision,
    y double precision,
    attributes jsonb,
    PRIMARY KEY (signal, device_id, from_tick)
);
CREATE INDEX ON devices (signal, to_tick);
COMMENT ON TABLE devices IS 'Per device and change to it: its place and columns, from from_tick until before to_tick';

CREATE VIEW latest AS
SELECT v.tick, d.signal, d.device_id, v.value, v.estimate, v.region_id, d.lat, d.lon, d.x, d.y, d.attributes
FROM devices d, LATERAL (
    SELECT * FROM device_values WHERE signal = d.signal AND device_id = d.device_id ORDER BY tick DESC LIMIT 1
) v
WHERE d.to_tick IS NULL AND NOT d.removed;
COMMENT ON VIEW latest IS 'Per device of the fleet: its newest row of device_values, and its place';
"""
