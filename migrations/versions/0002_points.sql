-- The arithmetic here is that of ncc_pipeline.engine.reconstruction.sampling, step for step, so that the views and
-- the exports agree to the bit.

CREATE VIEW ncc.readable_pieces AS
SELECT stream, trajectory_id, piece, points, timestamps, x, y, vx, vy, ax, ay, filled, lengths, widths, longitudes,
       latitudes, headings, spacing, origin, rate, first_tick, filled_bits
FROM ncc.pieces WHERE has_table_privilege('ncc.trajectory_points', 'SELECT');

COMMENT ON VIEW ncc.readable_pieces IS 'Internal. The pieces, for the functions of whoever may read trajectory_points.';
GRANT SELECT ON ncc.readable_pieces TO PUBLIC;

DO $$
DECLARE
    name text;
    description text;
BEGIN
    FOR name, description IN
        SELECT attname, col_description(attrelid, attnum) FROM pg_attribute
        WHERE attrelid = 'ncc.pieces'::regclass
          AND attname IN (SELECT attname FROM pg_attribute WHERE attrelid = 'ncc.readable_pieces'::regclass)
    LOOP
        EXECUTE format('COMMENT ON COLUMN ncc.readable_pieces.%I IS %L', name, description);
    END LOOP;
END $$;

CREATE FUNCTION ncc.spline_value(c float8[], i int, s float8) RETURNS float8 LANGUAGE sql IMMUTABLE PARALLEL SAFE
RETURN c[i + 2] + ((c[i + 3] - c[i + 2] - (c[i + 2] - c[i + 1])) / 6 + s * (
    (c[i + 3] - c[i + 1]) / 2 + s * (
        (c[i + 3] - c[i + 2] - (c[i + 2] - c[i + 1])) / 2
        + s * ((c[i + 4] - c[i + 1] - 3 * (c[i + 3] - c[i + 2])) / 6)
    )
));

COMMENT ON FUNCTION ncc.spline_value IS 'Internal. A cubic B-spline, a share s of the way through its knot interval i.';

CREATE FUNCTION ncc.spline_slope(c float8[], i int, s float8) RETURNS float8 LANGUAGE sql IMMUTABLE PARALLEL SAFE
RETURN (c[i + 3] - c[i + 1]) / 2 + s * (
    c[i + 3] - c[i + 2] - (c[i + 2] - c[i + 1]) + s * ((c[i + 4] - c[i + 1] - 3 * (c[i + 3] - c[i + 2])) / 2)
);

COMMENT ON FUNCTION ncc.spline_slope IS 'Internal. The derivative of spline_value, per knot interval.';

-- Each OFFSET 0 keeps what is below it from being computed again for every row above.
CREATE FUNCTION ncc.piece_points(p ncc.readable_pieces, since float8, until float8)
RETURNS TABLE (
    "timestamp" float8, x float8, y float8, vx real, vy real, ax real, ay real, filled boolean, length float8,
    width float8, heading real, longitude float8, latitude float8
) LANGUAGE sql IMMUTABLE PARALLEL SAFE AS $$
    SELECT unnest(p.timestamps), unnest(p.x), unnest(p.y), unnest(p.vx), unnest(p.vy), unnest(p.ax), unnest(p.ay),
           unnest(p.filled), unnest(p.lengths), unnest(p.widths), unnest(p.headings), unnest(p.longitudes),
           unnest(p.latitudes)
    WHERE p.spacing IS NULL
    UNION ALL
    SELECT round((p.origin + tick * (1 / p.rate)) * 1e6::float8) / 1e6::float8,
           x0 + (x_bend / 6 + s * (x_slope + s * (x_bend / 2 + s * (x_jerk / 6)))),
           y0 + (y_bend / 6 + s * (y_slope + s * (y_bend / 2 + s * (y_jerk / 6)))),
           ((x_slope + s * (x_bend + s * (x_jerk / 2))) / p.spacing)::real,
           ((y_slope + s * (y_bend + s * (y_jerk / 2))) / p.spacing)::real,
           ((x_bend + s * x_jerk) / (p.spacing * p.spacing))::real,
           ((y_bend + s * y_jerk) / (p.spacing * p.spacing))::real,
           get_bit(bits, tick - p.first_tick) = 1, NULL, NULL,
           CASE WHEN held = 'NaN' THEN degrees(atan2(
               y_slope + s * (y_bend + s * (y_jerk / 2)), x_slope + s * (x_bend + s * (x_jerk / 2))
           ))::real ELSE held END,
           CASE WHEN east IS NOT NULL THEN ncc.spline_value(east, i, s) END,
           CASE WHEN north IS NOT NULL THEN ncc.spline_value(north, i, s) END
    FROM (
        SELECT *, (tick * (1 / p.rate) - 300 * p.piece) / p.spacing - i AS s
        FROM (
            SELECT i, bits, east, north, held, x0, x_slope, x_bend, x_jerk, y0, y_slope, y_bend, y_jerk,
                   generate_series(start, stop - 1) AS tick
            FROM (
                SELECT i, bits, east, north, held,
                       x2 AS x0, (x3 - x1) / 2 AS x_slope, x3 - x2 - (x2 - x1) AS x_bend,
                       x4 - x1 - 3 * (x3 - x2) AS x_jerk,
                       y2 AS y0, (y3 - y1) / 2 AS y_slope, y3 - y2 - (y2 - y1) AS y_bend,
                       y4 - y1 - 3 * (y3 - y2) AS y_jerk,
                       ceil((300 * p.piece + i * p.spacing) * p.rate)::bigint AS start,
                       least(p.first_tick + p.points, CASE WHEN i < final
                           THEN ceil((300 * p.piece + (i + 1) * p.spacing) * p.rate)::bigint
                       END) AS stop
                FROM (
                    SELECT i, final, bits, east, north, held[i + 1] AS held,
                           cx[i + 1] AS x1, cx[i + 2] AS x2, cx[i + 3] AS x3, cx[i + 4] AS x4,
                           cy[i + 1] AS y1, cy[i + 2] AS y2, cy[i + 3] AS y3, cy[i + 4] AS y4
                    FROM (
                        SELECT *, generate_series(
                            greatest(0, least(final, floor((since - begins) / p.spacing - 0.01)))::int,
                            least(final, greatest(-1, floor((until - begins) / p.spacing + 0.01)))::int
                        ) AS i
                        FROM (
                            -- Slicing reads an array from storage once, where each subscript would again.
                            SELECT p.x[:] AS cx, p.y[:] AS cy, p.longitudes[:] AS east, p.latitudes[:] AS north,
                                   p.headings[:] AS held, p.filled_bits || ''::bytea AS bits,
                                   cardinality(p.x) - 4 AS final, p.origin + 300 * p.piece AS begins
                            WHERE p.spacing IS NOT NULL
                            OFFSET 0
                        ) spline
                    ) knots
                    OFFSET 0
                ) coefficients
                OFFSET 0
            ) intervals
        ) ticks
        OFFSET 0
    ) shares
$$;

COMMENT ON FUNCTION ncc.piece_points IS 'Internal. The points of a piece: all those in a period, and perhaps others.';

CREATE FUNCTION ncc.points_of(t ncc.trajectories, since float8, until float8)
RETURNS TABLE (
    "timestamp" float8, "time" timestamptz, x float8, y float8, vx real, vy real, speed float8, ax real, ay real,
    filled boolean, length float8, width float8, provisional boolean, heading real, longitude float8, latitude float8
) LANGUAGE sql STABLE PARALLEL SAFE AS $$
    SELECT q.timestamp, to_timestamp(q.timestamp), q.x, q.y, q.vx, q.vy,
           sqrt(q.vx::float8 * q.vx + q.vy::float8 * q.vy), q.ax, q.ay, q.filled, nullif(q.length, 'NaN'),
           nullif(q.width, 'NaN'), t.provisional, nullif(q.heading, 'NaN'),
           q.longitude - 360 * round(q.longitude / 360), q.latitude
    FROM (
        SELECT * FROM ncc.readable_pieces WHERE (stream, trajectory_id) = (t.stream, t.trajectory_id)
    ) p, ncc.piece_points(p, since, until) q
$$;

COMMENT ON FUNCTION ncc.points_of IS 'Internal. The points of a trajectory: all those in a period, and perhaps others.';

CREATE OR REPLACE VIEW ncc.trajectory_points AS
SELECT t.stream, t.trajectory_id, p.* FROM ncc.trajectories t, ncc.points_of(t, '-Infinity', 'Infinity') p;

COMMENT ON COLUMN ncc.trajectory_points.x IS 'In the stream''s units; on a highway, along the road.';
COMMENT ON COLUMN ncc.trajectory_points.y IS 'Likewise; on a highway, across the road.';
COMMENT ON COLUMN ncc.trajectory_points.heading IS 'On the plane: degrees from the x axis towards the y axis.';
COMMENT ON COLUMN ncc.trajectory_points.longitude IS 'WGS 84, if the stream has a crs.';
COMMENT ON COLUMN ncc.trajectory_points.latitude IS 'WGS 84, if the stream has a crs.';

-- A period ends by its last camera's clock, which may be off by up to five seconds.
CREATE OR REPLACE FUNCTION ncc.points_between(in_stream text, since timestamptz, until timestamptz)
RETURNS SETOF ncc.trajectory_points LANGUAGE sql STABLE AS $$
    SELECT t.stream, t.trajectory_id, p.*
    FROM (
        SELECT stream, trajectory_id, t AS whole FROM ncc.trajectories t
        WHERE stream = in_stream AND period && tstzrange(since - interval '5 s', until, '[]')
        OFFSET 0  -- or a query that groups by trajectory would walk the whole stream in that order
    ) t, ncc.points_of(whole, date_part('epoch', since), date_part('epoch', until)) p
    WHERE p.time BETWEEN since AND until
$$;

CREATE FUNCTION ncc.positions_at(in_stream text, instant timestamptz)
RETURNS TABLE (trajectory_id text, x float8, y float8, vx float8, vy float8, longitude float8, latitude float8)
LANGUAGE sql STABLE AS $$
    SELECT t.trajectory_id, q.x, q.y, q.vx, q.vy, q.longitude - 360 * round(q.longitude / 360), q.latitude
    FROM ncc.trajectories t, date_part('epoch', instant) at,
    LATERAL (
        SELECT * FROM ncc.readable_pieces
        WHERE (stream, trajectory_id) = (t.stream, t.trajectory_id) AND piece <= (at - t.first_timestamp + 1e-6) / 300
          AND (t.pending_piece IS NULL OR at < t.first_timestamp + 300 * t.pending_piece)
        ORDER BY piece DESC LIMIT 1
    ) p,
    LATERAL (
        SELECT ncc.spline_value(p.x, i, s), ncc.spline_value(p.y, i, s),
               ncc.spline_slope(p.x, i, s) / p.spacing, ncc.spline_slope(p.y, i, s) / p.spacing,
               ncc.spline_value(p.longitudes, i, s), ncc.spline_value(p.latitudes, i, s)
        FROM (SELECT (at - p.origin - 300 * p.piece) / p.spacing) knots(place),
             LATERAL (SELECT greatest(0, least(floor(place), cardinality(p.x) - 4))::int) whole(i),
             LATERAL (SELECT place - i OFFSET 0) part(s)
        WHERE p.spacing IS NOT NULL
        UNION ALL
        -- Between two stored points, a straight line.
        SELECT a.x + s * (b.x - a.x), a.y + s * (b.y - a.y), a.vx + s * (b.vx - a.vx), a.vy + s * (b.vy - a.vy),
               a.longitude + s * (b.longitude - a.longitude), a.latitude + s * (b.latitude - a.latitude)
        FROM (SELECT * FROM ncc.points_of(t, at, at) ORDER BY "timestamp" > at, abs("timestamp" - at) LIMIT 1) a,
             (SELECT * FROM ncc.points_of(t, at, at) ORDER BY "timestamp" < at, abs("timestamp" - at) LIMIT 1) b,
             LATERAL (SELECT coalesce((at - a.timestamp) / nullif(b.timestamp - a.timestamp, 0), 0)) part(s)
        WHERE p.spacing IS NULL
    ) q(x, y, vx, vy, longitude, latitude)
    WHERE t.stream = in_stream AND t.period @> instant
$$;

COMMENT ON FUNCTION ncc.positions_at IS 'Where each object was at an instant, which need not be that of a point.';
