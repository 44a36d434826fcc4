-- The views and functions that give points.
--
-- Rights. A view reads its tables as its owner, but a function runs as its caller, even inside a view. So
-- trajectory_points reads the tables itself, and calls only functions that read none. Those have SQL-standard bodies,
-- whose names are resolved once, here, so that a reader needs no USAGE on the schema.
--
-- JIT. A server compiles a query whose estimated cost is high, and that takes seconds for this arithmetic. The
-- functions for many points stay inlined, so that only the columns in use are computed, and keep their estimates low.

-- The first branch is the quicker, as its array is made once, with the plan.
CREATE FUNCTION ncc.one_to(n int) RETURNS int[] LANGUAGE sql IMMUTABLE PARALLEL SAFE
RETURN CASE
    WHEN n <= 100 THEN (array_positions(array_fill(true, ARRAY[100]), true))[:n]
    ELSE array_positions(array_fill(true, ARRAY[n]), true)
END;

COMMENT ON FUNCTION ncc.one_to IS 'Internal. 1 to n. The planner expects 10 rows from unnest, and 1,000 from generate_series.';

-- The arithmetic is that of ncc_pipeline.engine.reconstruction.sampling, step for step, so that the views and the
-- exports agree to the bit. Each OFFSET 0 keeps what is below it from being computed again for every row above.
CREATE OR REPLACE FUNCTION ncc.piece_points(p ncc.readable_pieces, since float8, until float8)
RETURNS TABLE (
    "timestamp" float8, x float8, y float8, vx real, vy real, ax real, ay real, filled boolean, length float8,
    width float8, heading real, longitude float8, latitude float8
) LANGUAGE sql IMMUTABLE PARALLEL SAFE
BEGIN ATOMIC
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
           get_bit(bits, tick - p.first_tick) = 1, NULL::float8, NULL::float8,
           CASE WHEN held = 'NaN' THEN degrees(atan2(
               y_slope + s * (y_bend + s * (y_jerk / 2)), x_slope + s * (x_bend + s * (x_jerk / 2))
           ))::real ELSE held END,
           CASE WHEN east IS NOT NULL THEN ncc.spline_value(east, i, s) END,
           CASE WHEN north IS NOT NULL THEN ncc.spline_value(north, i, s) END
    FROM (
        SELECT *, tick_before + nth AS tick, ((tick_before + nth) * (1 / p.rate) - 300 * p.piece) / p.spacing - i AS s
        FROM (
            SELECT i, bits, east, north, held, x0, x_slope, x_bend, x_jerk, y0, y_slope, y_bend, y_jerk, tick_before,
                   unnest(ncc.one_to((last_tick - tick_before)::int)) AS nth
            FROM (
                SELECT i, bits, east, north, held,
                       x2 AS x0, (x3 - x1) / 2 AS x_slope, x3 - x2 - (x2 - x1) AS x_bend,
                       x4 - x1 - 3 * (x3 - x2) AS x_jerk,
                       y2 AS y0, (y3 - y1) / 2 AS y_slope, y3 - y2 - (y2 - y1) AS y_bend,
                       y4 - y1 - 3 * (y3 - y2) AS y_jerk,
                       ceil((300 * p.piece + i * p.spacing) * p.rate)::bigint - 1 AS tick_before,
                       least(p.first_tick + p.points, CASE WHEN i < final
                           THEN ceil((300 * p.piece + (i + 1) * p.spacing) * p.rate)::bigint
                       END) - 1 AS last_tick
                FROM (
                    SELECT i, final, bits, east, north, held[i + 1] AS held,
                           cx[i + 1] AS x1, cx[i + 2] AS x2, cx[i + 3] AS x3, cx[i + 4] AS x4,
                           cy[i + 1] AS y1, cy[i + 2] AS y2, cy[i + 3] AS y3, cy[i + 4] AS y4
                    FROM (
                        SELECT *, first_i - 1 + unnest(ncc.one_to(last_i - first_i + 1)) AS i
                        FROM (
                            SELECT *,
                                   greatest(0, least(final, floor((since - begins) / p.spacing - 0.01)))::int AS first_i,
                                   least(final, greatest(-1, floor((until - begins) / p.spacing + 0.01)))::int AS last_i
                            FROM (
                                -- Slicing reads an array from storage once, where each subscript would again.
                                SELECT p.x[:] AS cx, p.y[:] AS cy, p.longitudes[:] AS east, p.latitudes[:] AS north,
                                       p.headings[:] AS held, p.filled_bits || ''::bytea AS bits,
                                       cardinality(p.x) - 4 AS final, p.origin + 300 * p.piece AS begins
                                WHERE p.spacing IS NOT NULL
                            ) spline
                            OFFSET 0
                        ) wanted
                    ) knots
                    OFFSET 0
                ) coefficients
                OFFSET 0
            ) intervals
        ) ticks
        OFFSET 0
    ) shares;
END;

CREATE FUNCTION ncc.shown_points(p ncc.readable_pieces, is_provisional boolean, since float8, until float8)
RETURNS TABLE (
    "timestamp" float8, "time" timestamptz, x float8, y float8, vx real, vy real, speed float8, ax real, ay real,
    filled boolean, length float8, width float8, provisional boolean, heading real, longitude float8, latitude float8
) LANGUAGE sql IMMUTABLE PARALLEL SAFE
BEGIN ATOMIC
    SELECT q.timestamp, to_timestamp(q.timestamp), q.x, q.y, q.vx, q.vy,
           sqrt(q.vx::float8 * q.vx + q.vy::float8 * q.vy), q.ax, q.ay, q.filled, nullif(q.length, 'NaN'),
           nullif(q.width, 'NaN'), is_provisional, nullif(q.heading, 'NaN'),
           q.longitude - 360 * round(q.longitude / 360), q.latitude
    FROM ncc.piece_points(p, since, until) q;
END;

COMMENT ON FUNCTION ncc.shown_points IS 'Internal. Those of piece_points, in the columns of trajectory_points.';

CREATE OR REPLACE VIEW ncc.trajectory_points AS
SELECT t.stream, t.trajectory_id, q.*
FROM ncc.trajectories t JOIN ncc.pieces p ON (p.stream, p.trajectory_id) = (t.stream, t.trajectory_id),
ncc.shown_points(
    ROW(
        p.stream, p.trajectory_id, p.piece, p.points, p.timestamps, p.x, p.y, p.vx, p.vy, p.ax, p.ay, p.filled,
        p.lengths, p.widths, p.longitudes, p.latitudes, p.headings, p.spacing, p.origin, p.rate, p.first_tick,
        p.filled_bits
    )::ncc.readable_pieces,
    t.provisional, '-Infinity', 'Infinity'
) q;

-- These are the columns that the view had in schema 0001, where a grant of each was enough for points_between.
CREATE FUNCTION ncc.may_read_points() RETURNS boolean LANGUAGE plpgsql STABLE PARALLEL SAFE AS $$
BEGIN
    IF has_table_privilege('ncc.trajectory_points', 'SELECT') THEN
        RETURN true;
    END IF;
    RETURN bool_and(has_column_privilege('ncc.trajectory_points', name, 'SELECT')) FROM unnest(
        '{stream, trajectory_id, timestamp, time, x, y, vx, vy, speed, ax, ay, filled, length, width, provisional}'::text[]
    ) name;
END $$;

COMMENT ON FUNCTION ncc.may_read_points IS 'Internal. Whether the caller may read trajectory_points.';

CREATE FUNCTION ncc.require_right_to_points() RETURNS boolean LANGUAGE plpgsql STABLE PARALLEL SAFE AS $$
BEGIN
    IF NOT ncc.may_read_points() THEN
        RAISE insufficient_privilege USING MESSAGE = 'permission denied for view trajectory_points';
    END IF;
    RETURN true;
END $$;

COMMENT ON FUNCTION ncc.require_right_to_points IS 'Internal. True, or an error if the caller may not read trajectory_points.';

CREATE OR REPLACE VIEW ncc.readable_pieces AS
SELECT stream, trajectory_id, piece, points, timestamps, x, y, vx, vy, ax, ay, filled, lengths, widths,
       CASE WHEN has_column_privilege('ncc.trajectory_points', 'longitude', 'SELECT') THEN longitudes END AS longitudes,
       CASE WHEN has_column_privilege('ncc.trajectory_points', 'latitude', 'SELECT') THEN latitudes END AS latitudes,
       CASE WHEN has_column_privilege('ncc.trajectory_points', 'heading', 'SELECT') THEN headings END AS headings,
       spacing, origin, rate, first_tick, filled_bits
FROM ncc.pieces WHERE ncc.may_read_points();

CREATE OR REPLACE FUNCTION ncc.points_of(t ncc.trajectories, since float8, until float8)
RETURNS TABLE (
    "timestamp" float8, "time" timestamptz, x float8, y float8, vx real, vy real, speed float8, ax real, ay real,
    filled boolean, length float8, width float8, provisional boolean, heading real, longitude float8, latitude float8
) LANGUAGE sql STABLE PARALLEL SAFE AS $$
    SELECT q.*
    FROM (SELECT * FROM ncc.readable_pieces WHERE (stream, trajectory_id) = (t.stream, t.trajectory_id) OFFSET 0) p,
         ncc.shown_points(ROW(p.*)::ncc.readable_pieces, t.provisional, since, until) q
    WHERE ncc.require_right_to_points()
$$;

-- A period ends by its last camera's clock, which may be off by up to five seconds.
CREATE OR REPLACE FUNCTION ncc.points_between(in_stream text, since timestamptz, until timestamptz)
RETURNS SETOF ncc.trajectory_points LANGUAGE sql STABLE AS $$
    SELECT p.stream, p.trajectory_id, q.*
    FROM (
        -- Of ncc.trajectories, the caller need have only the three columns that schema 0001 asked for.
        SELECT r.*, (
            SELECT provisional FROM ncc.trajectory_points
            WHERE (stream, trajectory_id) = (t.stream, t.trajectory_id) LIMIT 1
        ) AS provisional
        FROM ncc.trajectories t,
        LATERAL (
            SELECT * FROM ncc.readable_pieces WHERE (stream, trajectory_id) = (t.stream, t.trajectory_id)
            OFFSET 0  -- so that the search begins with the index of periods
        ) r
        WHERE t.stream = in_stream AND t.period && tstzrange(since - interval '5 s', until, '[]')
        OFFSET 0  -- or a query that groups by trajectory would walk the whole stream in that order
    ) p,
    ncc.shown_points(
        ROW(
            p.stream, p.trajectory_id, p.piece, p.points, p.timestamps, p.x, p.y, p.vx, p.vy, p.ax, p.ay, p.filled,
            p.lengths, p.widths, p.longitudes, p.latitudes, p.headings, p.spacing, p.origin, p.rate, p.first_tick,
            p.filled_bits
        )::ncc.readable_pieces,
        p.provisional, date_part('epoch', since), date_part('epoch', until)
    ) q
    WHERE ncc.require_right_to_points() AND q.time BETWEEN since AND until
$$;

-- With few rows to give, this gains nothing from being inlined, and so can have a setting of its own.
CREATE FUNCTION ncc.positions_of(under_way ncc.trajectories[], instant timestamptz)
RETURNS TABLE (trajectory_id text, x float8, y float8, vx float8, vy float8, longitude float8, latitude float8)
LANGUAGE sql STABLE ROWS 100 SET jit = off AS $$
    SELECT ncc.require_right_to_points();

    SELECT t.trajectory_id, q.x, q.y, q.vx, q.vy, q.longitude - 360 * round(q.longitude / 360), q.latitude
    FROM unnest(under_way) t, date_part('epoch', instant) at,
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
$$;

COMMENT ON FUNCTION ncc.positions_of IS 'Internal. Where these trajectories were at an instant within their periods.';

CREATE OR REPLACE FUNCTION ncc.positions_at(in_stream text, instant timestamptz)
RETURNS TABLE (trajectory_id text, x float8, y float8, vx float8, vy float8, longitude float8, latitude float8)
LANGUAGE sql STABLE AS $$
    SELECT * FROM ncc.positions_of(
        ARRAY(SELECT t FROM ncc.trajectories t WHERE t.stream = in_stream AND t.period @> instant), instant
    )
$$;

-- A database may withhold this from new functions. None gives more than its caller may read.
GRANT EXECUTE ON FUNCTION ncc.one_to, ncc.spline_value, ncc.spline_slope, ncc.piece_points, ncc.shown_points,
    ncc.positions_of, ncc.may_read_points, ncc.require_right_to_points TO PUBLIC;

-- A role that could read every table of schema 0002, as an analyst or a worker can, gets what a dump needs besides:
-- the sequence of run ids, and the new tables. Going by xmin leaves out any table that a user put in the schema.
DO $$
DECLARE
    tables regclass[] := '{
        ncc.streams, ncc.fragments, ncc.pruned_fragments, ncc.inbox, ncc.decisions, ncc.staged_decisions, ncc.checkpoints,
        ncc.trajectories, ncc.removed_trajectories, ncc.pieces, ncc.runs, ncc.batches
    }';
    reader regrole;
    relation regclass;
BEGIN
    FOR reader IN
        SELECT grantee FROM pg_class c, aclexplode(relacl)
        WHERE c.oid = ANY (tables) AND privilege_type = 'SELECT' AND grantee NOT IN (0, relowner)
        GROUP BY grantee HAVING count(DISTINCT c.oid) = cardinality(tables)
    LOOP
        FOR relation IN
            SELECT oid FROM pg_class
            WHERE relnamespace = 'ncc'::regnamespace AND relkind IN ('r', 'S')
              AND (xmin = pg_current_xact_id()::xid OR oid = 'ncc.runs_run_id_seq'::regclass)
        LOOP
            EXECUTE format('GRANT SELECT ON %s TO %s', relation, reader);
        END LOOP;
    END LOOP;
END $$;
