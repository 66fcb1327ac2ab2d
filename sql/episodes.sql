-- Episodes. Both views are empty in a folder that never had --above or --below.

CREATE OR REPLACE VIEW episodes AS SELECT * EXCLUDE (filename) FROM stored.episodes WHERE tick <= newest_tick();
COMMENT ON VIEW episodes IS 'Per tick and episode of connected devices past a limit: its members, peak and centre';

-- It never reads `members`, which is nearly all of the table.
CREATE OR REPLACE VIEW episode_lifetimes AS
WITH lives AS (
    SELECT episode_id, any_value(side) AS side, any_value(started) AS started, max(tick) AS last_tick,
        max(size) AS max_size,
        arg_min({peak: peak, peak_tick: tick, peak_device_id: peak_device_id}, (if(side = 'above', -peak, peak), tick))
            AS highest,
        list_sort(list({tick: tick, lat: centre_lat, lon: centre_lon, x: centre_x, y: centre_y})) AS path
    FROM episodes
    GROUP BY episode_id
)
SELECT episode_id, side, started, if(last_tick < newest_tick(), tick_end(last_tick), NULL) AS ended,
    stored.tick_number(last_tick) - stored.tick_number(started) + 1 AS ticks, max_size, unnest(highest),
    merged_into, path
FROM lives
LEFT JOIN (SELECT unnest(absorbed) AS episode_id, heir.episode_id AS merged_into FROM episodes heir) USING (episode_id)
ORDER BY started, episode_id;
COMMENT ON VIEW episode_lifetimes IS 'Per episode: its start, end, peak and path, and what it merged into';
