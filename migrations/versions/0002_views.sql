-- Each branch names the condition of an index that leads with the stream, and the rest is looked up by key. So a
-- small stream is quick to read, however large the others are.
CREATE OR REPLACE VIEW ncc.fragment_fates AS
WITH own AS NOT MATERIALIZED (
    SELECT stream, fragment_id, last_timestamp, rejection, false AS pruned FROM ncc.fragments WHERE rejection IS NULL
    UNION ALL
    SELECT stream, fragment_id, last_timestamp, rejection, false FROM ncc.fragments WHERE rejection IS NOT NULL
    UNION ALL
    SELECT stream, fragment_id, last_timestamp, NULL, true FROM ncc.pruned_fragments WHERE last_timestamp >= 0
), held AS (
    SELECT * FROM own
    UNION ALL
    SELECT s.name, f.fragment_id, f.last_timestamp, f.rejection, f.pruned
    FROM ncc.streams s JOIN own f ON f.stream = s.source AND coalesce(f.last_timestamp, 0) >= s.since
)
SELECT f.stream, f.fragment_id,
       CASE
           WHEN f.rejection IS NOT NULL THEN 'rejected'
           WHEN c.changed IS NULL THEN coalesce(d.fate, 'waiting')
           WHEN f.last_timestamp < greatest(s.cursor_timestamp - (s.settings ->> 'repair_window')::float8, s.fixed_before)
               THEN 'too_late'
           ELSE 'waiting'
       END AS fate,
       CASE WHEN f.rejection IS NULL AND c.changed IS NULL THEN d.trajectory_id END AS trajectory_id,
       coalesce(f.rejection, d.note) AS note,
       f.last_timestamp
FROM held f
LEFT JOIN ncc.streams s ON s.name = f.stream
LEFT JOIN LATERAL (
    SELECT * FROM ncc.decisions WHERE (stream, fragment_id) = (f.stream, f.fragment_id) LIMIT 1
) d ON true
LEFT JOIN LATERAL (
    SELECT true AS changed FROM ncc.inbox
    WHERE (stream, last_timestamp, fragment_id) = (f.stream, f.last_timestamp, f.fragment_id) LIMIT 1
) c ON true
WHERE NOT f.pruned OR d.fate IS NOT NULL;

COMMENT ON VIEW ncc.fragment_fates IS 'Exactly one row per stored or pruned fragment and stream that reads it.';

CREATE OR REPLACE VIEW ncc.trajectory_summaries AS
SELECT t.stream, t.trajectory_id, t.first_timestamp, t.last_timestamp,
       lower(t.period) AS first_time, upper(t.period) AS last_time, t.period,
       links.fragments, links.least_confidence, fit.points, fit.filled_points, fit.first_x, fit.last_x,
       -- PostgreSQL raises an error where a quotient is too small for a float.
       CASE WHEN moved.distance < 1e-200 THEN 0 ELSE moved.distance END
           / nullif(t.last_timestamp - t.first_timestamp, 0) AS mean_speed,
       sizes.length, sizes.width, fit.residual, fit.fitted, t.provisional, t.pending_piece IS NULL AS reconstructed,
       sizes.object_class
FROM ncc.trajectories t,
LATERAL (
    SELECT count(*) AS fragments, min(confidence) AS least_confidence
    FROM ncc.decisions d WHERE (d.stream, d.trajectory_id) = (t.stream, t.trajectory_id)
) links,
LATERAL (
    SELECT percentile_cont(0.5) WITHIN GROUP (ORDER BY length) AS length,
           percentile_cont(0.5) WITHIN GROUP (ORDER BY width) AS width,
           mode() WITHIN GROUP (ORDER BY object_class COLLATE "C") AS object_class
    FROM ncc.decisions d JOIN ncc.streams s ON s.name = d.stream,
    LATERAL (
        SELECT length, width, object_class FROM ncc.fragments
        WHERE (stream, fragment_id) = (coalesce(s.source, s.name), d.fragment_id) AND num_nulls(rejection) = 1
        UNION ALL
        SELECT length, width, object_class FROM ncc.pruned_fragments
        WHERE (stream, fragment_id) = (coalesce(s.source, s.name), d.fragment_id)
        LIMIT 1
    ) f
    WHERE (d.stream, d.trajectory_id) = (t.stream, t.trajectory_id)
) sizes,
LATERAL (
    SELECT sum(points) AS points, sum(filled_points) AS filled_points, bool_and(fitted) AS fitted,
           sum(distance ORDER BY piece) AS distance,
           sqrt(sum(squares ORDER BY piece) FILTER (WHERE squares > 1e-200) / nullif(sum(observations), 0)) AS misses,
           (array_agg(coalesce(p.first_x, x[1]) ORDER BY piece))[1] AS first_x,
           (array_agg(coalesce(p.last_x, x[points]) ORDER BY piece DESC) FILTER (WHERE points > 0))[1] AS last_x,
           sum(observations) AS observations
    FROM ncc.pieces p WHERE (p.stream, p.trajectory_id) = (t.stream, t.trajectory_id)
) sums,
LATERAL (SELECT sums.*, CASE WHEN sums.observations > 0 THEN coalesce(sums.misses, 0) END AS residual) fit,
LATERAL (SELECT coalesce(fit.distance, abs(fit.last_x - fit.first_x)) AS distance) moved;

COMMENT ON COLUMN ncc.trajectory_summaries.mean_speed IS 'Per second: along its path on the plane, and otherwise along x.';
COMMENT ON COLUMN ncc.trajectory_summaries.object_class IS 'The commonest among its fragments.';
