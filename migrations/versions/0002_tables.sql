-- Nothing here rewrites a table, so the upgrade is quick at any size.

ALTER TABLE ncc.streams
    ADD paused BOOLEAN DEFAULT false NOT NULL,
    ADD cancelling BOOLEAN DEFAULT false NOT NULL,
    ADD model_revision INTEGER DEFAULT 1 NOT NULL,
    ADD settled_before DOUBLE PRECISION DEFAULT 0 NOT NULL,
    ADD fixed_before DOUBLE PRECISION DEFAULT 0 NOT NULL,
    ADD pruned_before DOUBLE PRECISION DEFAULT 0 NOT NULL,
    ADD feed JSONB,
    ADD fed_through DOUBLE PRECISION,
    ADD fed_at TIMESTAMP WITH TIME ZONE,
    ADD misfits TEXT[];
COMMENT ON COLUMN ncc.streams.paused IS 'Scheduled runs and followers pass it by.';
COMMENT ON COLUMN ncc.streams.cancelling IS 'The replay under way is to be given up.';
COMMENT ON COLUMN ncc.streams.model_revision IS 'Of the model that decides its fragments.';
COMMENT ON COLUMN ncc.streams.settled_before IS 'Decisions before this are pruned, or an earlier model''s.';
COMMENT ON COLUMN ncc.streams.fixed_before IS 'Decisions before this cannot be made again, for want of fragments.';
COMMENT ON COLUMN ncc.streams.pruned_before IS 'Trajectories that end before this may have lost their fragments.';
COMMENT ON COLUMN ncc.streams.feed IS 'The user''s table that it takes its fragments from, and how to read that.';
COMMENT ON COLUMN ncc.streams.fed_through IS 'The newest time seen in that table.';
COMMENT ON COLUMN ncc.streams.fed_at IS 'When that time was first seen.';
COMMENT ON COLUMN ncc.streams.misfits IS 'Ways in which its recent fragments contradict its model.';

ALTER TABLE ncc.fragments
    ADD sensor TEXT,
    ADD longitude DOUBLE PRECISION[],
    ADD latitude DOUBLE PRECISION[],
    ADD confidences DOUBLE PRECISION[],
    ALTER x DROP NOT NULL,
    ALTER y DROP NOT NULL,
    ALTER longitude SET STORAGE EXTERNAL,
    ALTER latitude SET STORAGE EXTERNAL,
    ALTER confidences SET STORAGE EXTERNAL;
COMMENT ON COLUMN ncc.fragments.x IS 'Position along the road, on the ground, or across the image.';
COMMENT ON COLUMN ncc.fragments.y IS 'Position across the road, on the ground, or down the image.';
COMMENT ON COLUMN ncc.fragments.sensor IS 'The camera that saw it.';
COMMENT ON COLUMN ncc.fragments.longitude IS 'Degrees east in WGS 84, in place of x.';
COMMENT ON COLUMN ncc.fragments.latitude IS 'Degrees north in WGS 84, in place of y.';
COMMENT ON COLUMN ncc.fragments.confidences IS 'The detector''s score at each point, for boxes in an image.';

CREATE TABLE ncc.pruned_fragments (
    stream TEXT COLLATE "C" NOT NULL,
    fragment_id TEXT COLLATE "C" NOT NULL,
    last_timestamp DOUBLE PRECISION NOT NULL,
    length DOUBLE PRECISION,
    width DOUBLE PRECISION,
    object_class TEXT,
    PRIMARY KEY (fragment_id, stream)
);
CREATE INDEX pruned_fragments_in_order ON ncc.pruned_fragments (stream, last_timestamp) WHERE last_timestamp >= 0;
COMMENT ON TABLE ncc.pruned_fragments IS 'Internal. What the results still need of the fragments that were pruned.';
COMMENT ON COLUMN ncc.pruned_fragments.stream IS 'Name of the stream.';
COMMENT ON COLUMN ncc.pruned_fragments.fragment_id IS 'The fragment.';
COMMENT ON COLUMN ncc.pruned_fragments.last_timestamp IS 'Its place in the stream.';
COMMENT ON COLUMN ncc.pruned_fragments.length IS 'Size along x.';
COMMENT ON COLUMN ncc.pruned_fragments.width IS 'Size along y.';
COMMENT ON COLUMN ncc.pruned_fragments.object_class IS 'What the tracker took the object for.';

CREATE INDEX decisions_exceptional ON ncc.decisions (stream) WHERE exceptions > 0;

ALTER TABLE ncc.pieces
    ADD confidences DOUBLE PRECISION[],
    ADD longitudes DOUBLE PRECISION[],
    ADD latitudes DOUBLE PRECISION[],
    ADD headings REAL[],
    ADD spacing DOUBLE PRECISION,
    ADD origin DOUBLE PRECISION,
    ADD rate DOUBLE PRECISION,
    ADD first_tick BIGINT,
    ADD filled_bits BYTEA,
    ADD first_x DOUBLE PRECISION,
    ADD last_x DOUBLE PRECISION,
    ADD distance DOUBLE PRECISION,
    ALTER timestamps DROP NOT NULL,
    ALTER vx DROP NOT NULL,
    ALTER vy DROP NOT NULL,
    ALTER ax DROP NOT NULL,
    ALTER ay DROP NOT NULL,
    ALTER filled DROP NOT NULL,
    ALTER confidences SET STORAGE EXTERNAL,
    ALTER longitudes SET STORAGE EXTERNAL,
    ALTER latitudes SET STORAGE EXTERNAL,
    ALTER headings SET STORAGE EXTERNAL;
COMMENT ON TABLE ncc.pieces IS 'Internal. Stretches of trajectories, as splines or as points; see trajectory_points.';
COMMENT ON COLUMN ncc.pieces.points IS 'How many points it has.';
COMMENT ON COLUMN ncc.pieces.x IS 'Positions, or a spline''s coefficients.';
COMMENT ON COLUMN ncc.pieces.y IS 'Positions, or a spline''s coefficients.';
COMMENT ON COLUMN ncc.pieces.confidences IS 'The detector''s scores, in an image.';
COMMENT ON COLUMN ncc.pieces.longitudes IS 'Degrees, or a spline''s coefficients.';
COMMENT ON COLUMN ncc.pieces.latitudes IS 'Degrees, or a spline''s coefficients.';
COMMENT ON COLUMN ncc.pieces.headings IS 'Of each point, or of each knot interval in which the object stands; else NaN.';
COMMENT ON COLUMN ncc.pieces.spacing IS 'Seconds between knots. Null if the piece is stored as points.';
COMMENT ON COLUMN ncc.pieces.origin IS 'Of a spline: the time of the trajectory''s tick 0.';
COMMENT ON COLUMN ncc.pieces.rate IS 'Of a spline: ticks per second.';
COMMENT ON COLUMN ncc.pieces.first_tick IS 'Of a spline: the tick of its first point.';
COMMENT ON COLUMN ncc.pieces.filled_bits IS 'Of a spline: a bit for each point that lies in a gap.';
COMMENT ON COLUMN ncc.pieces.first_x IS 'Of the point at that end.';
COMMENT ON COLUMN ncc.pieces.last_x IS 'Of the point at that end.';
COMMENT ON COLUMN ncc.pieces.distance IS 'Length of the path, where that does not run along x.';

COMMENT ON COLUMN ncc.runs.kind IS 'associate, reconstruct, backfill or prune.';

-- A publication of all tables refuses to delete from one that has neither this nor a key.
ALTER TABLE ncc.inbox REPLICA IDENTITY FULL;
ALTER TABLE ncc.batches REPLICA IDENTITY FULL;

-- These turn over within minutes, whatever their size.
ALTER TABLE ncc.checkpoints SET (toast.autovacuum_vacuum_scale_factor = 0);
ALTER TABLE ncc.inbox SET (autovacuum_vacuum_scale_factor = 0, autovacuum_vacuum_threshold = 10000);
ALTER TABLE ncc.staged_decisions SET (autovacuum_vacuum_scale_factor = 0, autovacuum_vacuum_threshold = 10000);

-- Every command starts by reading this.
GRANT SELECT ON ncc.version TO PUBLIC;
