CREATE VIEW ncc.trajectory_fragments AS
SELECT stream, fragment_id, trajectory_id, position, predecessor_id, duplicate_of, link_cost, confidence,
       first_timestamp, last_timestamp
FROM ncc.decisions
WHERE trajectory_id IS NOT NULL;

COMMENT ON VIEW ncc.trajectory_fragments IS 'The links: one row per fragment that is in a trajectory.';
COMMENT ON COLUMN ncc.trajectory_fragments.stream IS 'Name of the stream.';
COMMENT ON COLUMN ncc.trajectory_fragments.fragment_id IS 'The fragment.';
COMMENT ON COLUMN ncc.trajectory_fragments.trajectory_id IS 'The id of the trajectory, which is that of its first fragment.';
COMMENT ON COLUMN ncc.trajectory_fragments.position IS 'Place in the chain, from 0. A duplicate shares its original''s.';
COMMENT ON COLUMN ncc.trajectory_fragments.predecessor_id IS 'The fragment before it in the chain; null for the first and for duplicates.';
COMMENT ON COLUMN ncc.trajectory_fragments.duplicate_of IS 'Set if the fragment lies inside another of the same object.';
COMMENT ON COLUMN ncc.trajectory_fragments.link_cost IS 'Of the link from the predecessor: a negative log-likelihood ratio.';
COMMENT ON COLUMN ncc.trajectory_fragments.confidence IS 'In that link, from 0 to 1.';
COMMENT ON COLUMN ncc.trajectory_fragments.first_timestamp IS 'Of the fragment, in epoch seconds.';
COMMENT ON COLUMN ncc.trajectory_fragments.last_timestamp IS 'Of the fragment, in epoch seconds.';

CREATE VIEW ncc.fragment_fates AS
WITH held AS (
    SELECT stream, fragment_id, last_timestamp, rejection FROM ncc.fragments
    UNION ALL
    SELECT s.name, f.fragment_id, f.last_timestamp, f.rejection
    FROM ncc.streams s JOIN ncc.fragments f ON f.stream = s.source AND coalesce(f.last_timestamp, 0) >= s.since
), changed AS NOT MATERIALIZED (
    SELECT DISTINCT stream, last_timestamp, fragment_id FROM ncc.inbox
)
SELECT f.stream, f.fragment_id,
       CASE
           WHEN f.rejection IS NOT NULL THEN 'rejected'
           WHEN c.stream IS NULL THEN coalesce(d.fate, 'waiting')
           WHEN f.last_timestamp < s.cursor_timestamp - (s.settings ->> 'repair_window')::float8 THEN 'too_late'
           ELSE 'waiting'
       END AS fate,
       CASE WHEN f.rejection IS NULL AND c.stream IS NULL THEN d.trajectory_id END AS trajectory_id,
       coalesce(f.rejection, d.note) AS note,
       f.last_timestamp
FROM held f
LEFT JOIN ncc.streams s ON s.name = f.stream
LEFT JOIN ncc.decisions d ON (d.stream, d.fragment_id) = (f.stream, f.fragment_id)
LEFT JOIN changed c ON (c.stream, c.last_timestamp, c.fragment_id) = (f.stream, f.last_timestamp, f.fragment_id);

COMMENT ON VIEW ncc.fragment_fates IS 'Exactly one row per stored fragment and stream that reads it.';
COMMENT ON COLUMN ncc.fragment_fates.stream IS 'Name of the stream.';
COMMENT ON COLUMN ncc.fragment_fates.fragment_id IS 'The fragment.';
COMMENT ON COLUMN ncc.fragment_fates.fate IS 'waiting, in_trajectory, excluded (a false detection), rejected, or too_late (needs a backfill).';
COMMENT ON COLUMN ncc.fragment_fates.trajectory_id IS 'Set if the fate is in_trajectory.';
COMMENT ON COLUMN ncc.fragment_fates.note IS 'Why it was rejected, or what was repaired.';
COMMENT ON COLUMN ncc.fragment_fates.last_timestamp IS 'Of the fragment, in epoch seconds.';

CREATE VIEW ncc.trajectory_points AS
SELECT stream, trajectory_id, timestamp, to_timestamp(timestamp) AS time, x, y, vx, vy,
       sqrt(vx::float8 ^ 2 + vy::float8 ^ 2) AS speed, ax, ay, filled,
       nullif(length, 'NaN') AS length, nullif(width, 'NaN') AS width, provisional
FROM ncc.trajectories t,
LATERAL (
    SELECT unnest(timestamps) AS timestamp, unnest(x) AS x, unnest(y) AS y,
           unnest(vx) AS vx, unnest(vy) AS vy, unnest(ax) AS ax, unnest(ay) AS ay, unnest(filled) AS filled,
           unnest(lengths) AS length, unnest(widths) AS width
    FROM ncc.pieces p WHERE (p.stream, p.trajectory_id) = (t.stream, t.trajectory_id)
) points;

COMMENT ON VIEW ncc.trajectory_points IS 'One row per trajectory and instant. For a time range, use ncc.points_between.';
COMMENT ON COLUMN ncc.trajectory_points.stream IS 'Name of the stream.';
COMMENT ON COLUMN ncc.trajectory_points.trajectory_id IS 'The id of the trajectory, which is that of its first fragment.';
COMMENT ON COLUMN ncc.trajectory_points.timestamp IS 'Epoch seconds.';
COMMENT ON COLUMN ncc.trajectory_points.time IS 'The same instant.';
COMMENT ON COLUMN ncc.trajectory_points.x IS 'Along the road, in the stream''s units.';
COMMENT ON COLUMN ncc.trajectory_points.y IS 'Across the road.';
COMMENT ON COLUMN ncc.trajectory_points.vx IS 'Velocity along x, per second.';
COMMENT ON COLUMN ncc.trajectory_points.vy IS 'Velocity along y, per second.';
COMMENT ON COLUMN ncc.trajectory_points.speed IS 'Length of the velocity.';
COMMENT ON COLUMN ncc.trajectory_points.ax IS 'Acceleration along x.';
COMMENT ON COLUMN ncc.trajectory_points.ay IS 'Acceleration along y.';
COMMENT ON COLUMN ncc.trajectory_points.filled IS 'No fragment observed this instant.';
COMMENT ON COLUMN ncc.trajectory_points.length IS 'Size of the box along x, in an image.';
COMMENT ON COLUMN ncc.trajectory_points.width IS 'Size of the box along y, in an image.';
COMMENT ON COLUMN ncc.trajectory_points.provisional IS 'Still within the horizon, so new fragments may change it.';

CREATE FUNCTION ncc.points_between(in_stream text, since timestamptz, until timestamptz)
RETURNS SETOF ncc.trajectory_points LANGUAGE sql STABLE AS $$
    SELECT p.*
    FROM ncc.trajectories t,
    LATERAL (
        SELECT * FROM ncc.trajectory_points WHERE (stream, trajectory_id) = (t.stream, t.trajectory_id) OFFSET 0
    ) p
    WHERE t.stream = in_stream AND t.period && tstzrange(since, until, '[]') AND p.time BETWEEN since AND until
$$;

COMMENT ON FUNCTION ncc.points_between IS 'The rows of trajectory_points in a time range, found through an index.';

CREATE VIEW ncc.trajectory_summaries AS
SELECT t.stream, t.trajectory_id, t.first_timestamp, t.last_timestamp,
       lower(t.period) AS first_time, upper(t.period) AS last_time, t.period,
       links.fragments, links.least_confidence, fit.points, fit.filled_points, fit.first_x, fit.last_x,
       abs(fit.last_x - fit.first_x) / nullif(t.last_timestamp - t.first_timestamp, 0) AS mean_speed,
       sizes.length, sizes.width, fit.residual, fit.fitted, t.provisional, t.pending_piece IS NULL AS reconstructed
FROM ncc.trajectories t,
LATERAL (
    SELECT count(*) AS fragments, min(confidence) AS least_confidence
    FROM ncc.decisions d WHERE (d.stream, d.trajectory_id) = (t.stream, t.trajectory_id)
) links,
LATERAL (
    SELECT percentile_cont(0.5) WITHIN GROUP (ORDER BY length) AS length,
           percentile_cont(0.5) WITHIN GROUP (ORDER BY width) AS width
    FROM ncc.decisions d JOIN ncc.streams s ON s.name = d.stream
    JOIN ncc.fragments f ON (f.stream, f.fragment_id) = (coalesce(s.source, s.name), d.fragment_id)
    WHERE (d.stream, d.trajectory_id) = (t.stream, t.trajectory_id)
) sizes,
LATERAL (
    SELECT sum(points) AS points, sum(filled_points) AS filled_points, bool_and(fitted) AS fitted,
           sqrt(sum(squares ORDER BY piece) / nullif(sum(observations), 0)) AS residual,
           (array_agg(x[1] ORDER BY piece))[1] AS first_x,
           (array_agg(x[points] ORDER BY piece DESC) FILTER (WHERE points > 0))[1] AS last_x
    FROM ncc.pieces p WHERE (p.stream, p.trajectory_id) = (t.stream, t.trajectory_id)
) fit;

COMMENT ON VIEW ncc.trajectory_summaries IS 'One row per trajectory, with counts and the quality of its fit.';
COMMENT ON COLUMN ncc.trajectory_summaries.stream IS 'Name of the stream.';
COMMENT ON COLUMN ncc.trajectory_summaries.trajectory_id IS 'The id of the trajectory, which is that of its first fragment.';
COMMENT ON COLUMN ncc.trajectory_summaries.first_timestamp IS 'Epoch seconds.';
COMMENT ON COLUMN ncc.trajectory_summaries.last_timestamp IS 'Epoch seconds.';
COMMENT ON COLUMN ncc.trajectory_summaries.first_time IS 'The same instant as first_timestamp.';
COMMENT ON COLUMN ncc.trajectory_summaries.last_time IS 'The same instant as last_timestamp.';
COMMENT ON COLUMN ncc.trajectory_summaries.period IS 'From first to last time; indexed.';
COMMENT ON COLUMN ncc.trajectory_summaries.fragments IS 'How many it has, duplicates included.';
COMMENT ON COLUMN ncc.trajectory_summaries.least_confidence IS 'Of its weakest link.';
COMMENT ON COLUMN ncc.trajectory_summaries.points IS 'Reconstructed points.';
COMMENT ON COLUMN ncc.trajectory_summaries.filled_points IS 'How many of them were not observed.';
COMMENT ON COLUMN ncc.trajectory_summaries.first_x IS 'Where it starts.';
COMMENT ON COLUMN ncc.trajectory_summaries.last_x IS 'Where it ends.';
COMMENT ON COLUMN ncc.trajectory_summaries.mean_speed IS 'Along x, per second.';
COMMENT ON COLUMN ncc.trajectory_summaries.length IS 'Median of its fragments.';
COMMENT ON COLUMN ncc.trajectory_summaries.width IS 'Median of its fragments.';
COMMENT ON COLUMN ncc.trajectory_summaries.residual IS 'Root mean square distance of the observations from the trajectory.';
COMMENT ON COLUMN ncc.trajectory_summaries.fitted IS 'False if the observations contradict the limits; the points then follow the observations.';
COMMENT ON COLUMN ncc.trajectory_summaries.provisional IS 'Still within the horizon, so new fragments may change it.';
COMMENT ON COLUMN ncc.trajectory_summaries.reconstructed IS 'False while its points await reconstruction.';

CREATE VIEW ncc.trajectory_changes AS
SELECT stream, trajectory_id, changed_run AS run_id, false AS removed FROM ncc.trajectories
UNION ALL
SELECT stream, trajectory_id, changed_run, true FROM ncc.removed_trajectories;

COMMENT ON VIEW ncc.trajectory_changes IS 'The last change to each trajectory, for readers that keep a copy.';
COMMENT ON COLUMN ncc.trajectory_changes.stream IS 'Name of the stream.';
COMMENT ON COLUMN ncc.trajectory_changes.trajectory_id IS 'The id of the trajectory, which is that of its first fragment.';
COMMENT ON COLUMN ncc.trajectory_changes.run_id IS 'The run that made the change.';
COMMENT ON COLUMN ncc.trajectory_changes.removed IS 'The trajectory no longer exists.';
