CREATE TABLE ncc.streams (
    name TEXT COLLATE "C" NOT NULL,
    source TEXT COLLATE "C",
    since DOUBLE PRECISION DEFAULT 0 NOT NULL,
    settings JSONB NOT NULL,
    created_at TIMESTAMP WITH TIME ZONE DEFAULT now() NOT NULL,
    cursor_timestamp DOUBLE PRECISION,
    cursor_fragment_id TEXT COLLATE "C",
    clock DOUBLE PRECISION,
    replay_through DOUBLE PRECISION,
    backfill_from DOUBLE PRECISION,
    backfill_to DOUBLE PRECISION,
    PRIMARY KEY (name),
    CONSTRAINT stream_name_has_1_to_100_characters CHECK (char_length(name) BETWEEN 1 AND 100),
    CONSTRAINT since_needs_a_source CHECK (source IS NOT NULL OR since = 0),
    FOREIGN KEY(source) REFERENCES ncc.streams (name)
);
COMMENT ON TABLE ncc.streams IS 'Independent sequences of fragments, with their settings and progress.';
COMMENT ON COLUMN ncc.streams.name IS 'Name of the stream.';
COMMENT ON COLUMN ncc.streams.source IS 'The stream whose fragments this one reads, if not its own.';
COMMENT ON COLUMN ncc.streams.since IS 'Fragments of the source that end before this are left out.';
COMMENT ON COLUMN ncc.streams.settings IS 'Every setting, fixed once the stream has begun.';
COMMENT ON COLUMN ncc.streams.created_at IS 'When the stream was registered.';
COMMENT ON COLUMN ncc.streams.cursor_timestamp IS 'Last timestamp of the newest fragment processed.';
COMMENT ON COLUMN ncc.streams.cursor_fragment_id IS 'Id of that fragment.';
COMMENT ON COLUMN ncc.streams.clock IS 'Data time up to which the input counts as complete; Infinity after a final run.';
COMMENT ON COLUMN ncc.streams.replay_through IS 'Set during a replay: the data time that it must pass.';
COMMENT ON COLUMN ncc.streams.backfill_from IS 'Set during a backfill: the start of its period.';
COMMENT ON COLUMN ncc.streams.backfill_to IS 'Set during a backfill: the end of its period.';

CREATE TABLE ncc.fragments (
    stream TEXT COLLATE "C" DEFAULT 'default' NOT NULL,
    fragment_id TEXT COLLATE "C" NOT NULL,
    timestamps DOUBLE PRECISION[] NOT NULL,
    x DOUBLE PRECISION[] NOT NULL,
    y DOUBLE PRECISION[] NOT NULL,
    length DOUBLE PRECISION,
    width DOUBLE PRECISION,
    direction SMALLINT,
    object_class TEXT,
    confidence DOUBLE PRECISION,
    lengths DOUBLE PRECISION[],
    widths DOUBLE PRECISION[],
    first_timestamp DOUBLE PRECISION,
    last_timestamp DOUBLE PRECISION,
    points INTEGER,
    rejection TEXT,
    received_at TIMESTAMP WITH TIME ZONE DEFAULT now() NOT NULL,
    PRIMARY KEY (fragment_id, stream),
    CONSTRAINT stream_has_1_to_100_characters CHECK (char_length(stream) BETWEEN 1 AND 100),
    CONSTRAINT fragment_id_has_1_to_500_characters CHECK (char_length(fragment_id) BETWEEN 1 AND 500)
);
CREATE INDEX fragments_rejected ON ncc.fragments (stream) WHERE rejection IS NOT NULL;
CREATE INDEX fragments_in_order ON ncc.fragments (stream, last_timestamp, fragment_id) WHERE rejection IS NULL;
COMMENT ON TABLE ncc.fragments IS 'The input: pieces of objects'' paths, as a tracker saw them.';
COMMENT ON COLUMN ncc.fragments.stream IS 'Name of the stream. A new name starts a stream.';
COMMENT ON COLUMN ncc.fragments.fragment_id IS 'Unique within the stream.';
COMMENT ON COLUMN ncc.fragments.timestamps IS 'Epoch seconds of each point.';
COMMENT ON COLUMN ncc.fragments.x IS 'Position along the road, or across the image.';
COMMENT ON COLUMN ncc.fragments.y IS 'Position across the road, or down the image.';
COMMENT ON COLUMN ncc.fragments.length IS 'Size along x.';
COMMENT ON COLUMN ncc.fragments.width IS 'Size along y.';
COMMENT ON COLUMN ncc.fragments.direction IS '1 towards greater x, -1 towards lesser.';
COMMENT ON COLUMN ncc.fragments.object_class IS 'What the tracker took the object for.';
COMMENT ON COLUMN ncc.fragments.confidence IS 'The detector''s confidence, from 0 to 1.';
COMMENT ON COLUMN ncc.fragments.lengths IS 'Size along x at each point, for boxes in an image.';
COMMENT ON COLUMN ncc.fragments.widths IS 'Size along y at each point, for boxes in an image.';
COMMENT ON COLUMN ncc.fragments.first_timestamp IS 'Derived: the least usable timestamp.';
COMMENT ON COLUMN ncc.fragments.last_timestamp IS 'Derived: the greatest usable timestamp.';
COMMENT ON COLUMN ncc.fragments.points IS 'Derived: the number of timestamps.';
COMMENT ON COLUMN ncc.fragments.rejection IS 'Derived: why the row cannot take a place in the stream''s order.';
COMMENT ON COLUMN ncc.fragments.received_at IS 'When the row was inserted.';

CREATE TABLE ncc.inbox (
    stream TEXT COLLATE "C" NOT NULL,
    last_timestamp DOUBLE PRECISION NOT NULL,
    fragment_id TEXT COLLATE "C" NOT NULL,
    removed BOOLEAN NOT NULL,
    staged BOOLEAN DEFAULT false NOT NULL
);
CREATE INDEX inbox_in_order ON ncc.inbox (stream, last_timestamp, fragment_id);
CREATE INDEX inbox_removals ON ncc.inbox (fragment_id) WHERE removed;
COMMENT ON TABLE ncc.inbox IS 'Internal. Changes to fragments that the results do not reflect yet; written by a trigger.';
COMMENT ON COLUMN ncc.inbox.stream IS 'Name of the stream.';
COMMENT ON COLUMN ncc.inbox.last_timestamp IS 'The fragment''s place in the stream.';
COMMENT ON COLUMN ncc.inbox.fragment_id IS 'The fragment.';
COMMENT ON COLUMN ncc.inbox.removed IS 'The row was deleted or overwritten, as opposed to written.';
COMMENT ON COLUMN ncc.inbox.staged IS 'The replay under way has taken this in.';

CREATE TABLE ncc.decisions (
    stream TEXT COLLATE "C" NOT NULL,
    fragment_id TEXT COLLATE "C" NOT NULL,
    first_timestamp DOUBLE PRECISION,
    last_timestamp DOUBLE PRECISION NOT NULL,
    fate TEXT NOT NULL,
    trajectory_id TEXT COLLATE "C",
    position INTEGER,
    predecessor_id TEXT COLLATE "C",
    duplicate_of TEXT COLLATE "C",
    link_cost DOUBLE PRECISION,
    confidence DOUBLE PRECISION,
    exceptions SMALLINT NOT NULL,
    note TEXT,
    PRIMARY KEY (fragment_id, stream),
    CONSTRAINT fate_matches_trajectory CHECK ((fate = 'in_trajectory') = (trajectory_id IS NOT NULL))
);
CREATE INDEX decisions_by_trajectory ON ncc.decisions (trajectory_id, stream, last_timestamp);
COMMENT ON TABLE ncc.decisions IS 'Internal. What became of each processed fragment; see trajectory_fragments and fragment_fates.';
COMMENT ON COLUMN ncc.decisions.stream IS 'Name of the stream.';
COMMENT ON COLUMN ncc.decisions.fragment_id IS 'The fragment.';
COMMENT ON COLUMN ncc.decisions.first_timestamp IS 'Of its usable points.';
COMMENT ON COLUMN ncc.decisions.last_timestamp IS 'Its place in the stream.';
COMMENT ON COLUMN ncc.decisions.fate IS 'in_trajectory, excluded or rejected.';
COMMENT ON COLUMN ncc.decisions.trajectory_id IS 'The trajectory that it is in.';
COMMENT ON COLUMN ncc.decisions.position IS 'Place in the chain, from 0.';
COMMENT ON COLUMN ncc.decisions.predecessor_id IS 'The fragment before it in the chain.';
COMMENT ON COLUMN ncc.decisions.duplicate_of IS 'The fragment that it lies inside.';
COMMENT ON COLUMN ncc.decisions.link_cost IS 'Cost of the link from the predecessor.';
COMMENT ON COLUMN ncc.decisions.confidence IS 'Confidence in that link.';
COMMENT ON COLUMN ncc.decisions.exceptions IS '1 if adding it broke the certificate of optimality.';
COMMENT ON COLUMN ncc.decisions.note IS 'What was repaired, or why it was rejected.';

CREATE TABLE ncc.staged_decisions (
    stream TEXT COLLATE "C" NOT NULL,
    fragment_id TEXT COLLATE "C" NOT NULL,
    first_timestamp DOUBLE PRECISION,
    last_timestamp DOUBLE PRECISION NOT NULL,
    fate TEXT NOT NULL,
    trajectory_id TEXT COLLATE "C",
    position INTEGER,
    predecessor_id TEXT COLLATE "C",
    duplicate_of TEXT COLLATE "C",
    link_cost DOUBLE PRECISION,
    confidence DOUBLE PRECISION,
    exceptions SMALLINT NOT NULL,
    note TEXT,
    PRIMARY KEY (fragment_id, stream)
);
COMMENT ON TABLE ncc.staged_decisions IS 'Internal. Decisions that are about to replace others.';
COMMENT ON COLUMN ncc.staged_decisions.stream IS 'Name of the stream.';
COMMENT ON COLUMN ncc.staged_decisions.fragment_id IS 'The fragment.';
COMMENT ON COLUMN ncc.staged_decisions.first_timestamp IS 'Of its usable points.';
COMMENT ON COLUMN ncc.staged_decisions.last_timestamp IS 'Its place in the stream.';
COMMENT ON COLUMN ncc.staged_decisions.fate IS 'in_trajectory, excluded or rejected.';
COMMENT ON COLUMN ncc.staged_decisions.trajectory_id IS 'The trajectory that it is in.';
COMMENT ON COLUMN ncc.staged_decisions.position IS 'Place in the chain, from 0.';
COMMENT ON COLUMN ncc.staged_decisions.predecessor_id IS 'The fragment before it in the chain.';
COMMENT ON COLUMN ncc.staged_decisions.duplicate_of IS 'The fragment that it lies inside.';
COMMENT ON COLUMN ncc.staged_decisions.link_cost IS 'Cost of the link from the predecessor.';
COMMENT ON COLUMN ncc.staged_decisions.confidence IS 'Confidence in that link.';
COMMENT ON COLUMN ncc.staged_decisions.exceptions IS '1 if adding it broke the certificate of optimality.';
COMMENT ON COLUMN ncc.staged_decisions.note IS 'What was repaired, or why it was rejected.';

CREATE TABLE ncc.checkpoints (
    stream TEXT COLLATE "C" NOT NULL,
    staged BOOLEAN NOT NULL,
    cursor_timestamp DOUBLE PRECISION NOT NULL,
    cursor_fragment_id TEXT COLLATE "C" NOT NULL,
    format INTEGER NOT NULL,
    digest BYTEA NOT NULL,
    state BYTEA NOT NULL,
    PRIMARY KEY (stream, staged, cursor_timestamp, cursor_fragment_id),
    FOREIGN KEY(stream) REFERENCES ncc.streams (name) ON DELETE CASCADE
);
COMMENT ON TABLE ncc.checkpoints IS 'Internal. States from which association can resume.';
COMMENT ON COLUMN ncc.checkpoints.stream IS 'Name of the stream.';
COMMENT ON COLUMN ncc.checkpoints.staged IS 'Belongs to the replay under way.';
COMMENT ON COLUMN ncc.checkpoints.cursor_timestamp IS 'Last timestamp of the newest fragment taken in.';
COMMENT ON COLUMN ncc.checkpoints.cursor_fragment_id IS 'Id of that fragment.';
COMMENT ON COLUMN ncc.checkpoints.format IS 'Version of the state''s layout.';
COMMENT ON COLUMN ncc.checkpoints.digest IS 'SHA-256 of the state.';
COMMENT ON COLUMN ncc.checkpoints.state IS 'The live part of the graph.';

CREATE TABLE ncc.trajectories (
    stream TEXT COLLATE "C" NOT NULL,
    trajectory_id TEXT COLLATE "C" NOT NULL,
    first_timestamp DOUBLE PRECISION NOT NULL,
    last_timestamp DOUBLE PRECISION NOT NULL,
    period TSTZRANGE GENERATED ALWAYS AS (tstzrange(to_timestamp(first_timestamp), to_timestamp(last_timestamp), '[]')) STORED,
    provisional BOOLEAN NOT NULL,
    pending_piece INTEGER,
    changed_run BIGINT NOT NULL,
    PRIMARY KEY (trajectory_id, stream),
    FOREIGN KEY(stream) REFERENCES ncc.streams (name) ON DELETE CASCADE
);
CREATE INDEX trajectories_by_period ON ncc.trajectories USING gist (period);
CREATE INDEX trajectories_pending ON ncc.trajectories (stream, first_timestamp, trajectory_id) WHERE pending_piece IS NOT NULL;
CREATE INDEX trajectories_open ON ncc.trajectories (stream, last_timestamp) WHERE provisional;
CREATE INDEX trajectories_by_run ON ncc.trajectories (changed_run);
COMMENT ON TABLE ncc.trajectories IS 'The output: one row per object''s whole path.';
COMMENT ON COLUMN ncc.trajectories.stream IS 'Name of the stream.';
COMMENT ON COLUMN ncc.trajectories.trajectory_id IS 'The id of its first fragment.';
COMMENT ON COLUMN ncc.trajectories.first_timestamp IS 'Epoch seconds.';
COMMENT ON COLUMN ncc.trajectories.last_timestamp IS 'Epoch seconds.';
COMMENT ON COLUMN ncc.trajectories.period IS 'From first to last timestamp; indexed.';
COMMENT ON COLUMN ncc.trajectories.provisional IS 'Still within the horizon, so new fragments may change it.';
COMMENT ON COLUMN ncc.trajectories.pending_piece IS 'The first piece that awaits reconstruction; null when none does.';
COMMENT ON COLUMN ncc.trajectories.changed_run IS 'The last run that changed its fragments, its points or this row.';

CREATE TABLE ncc.removed_trajectories (
    stream TEXT COLLATE "C" NOT NULL,
    trajectory_id TEXT COLLATE "C" NOT NULL,
    changed_run BIGINT NOT NULL,
    PRIMARY KEY (trajectory_id, stream),
    FOREIGN KEY(stream) REFERENCES ncc.streams (name) ON DELETE CASCADE
);
CREATE INDEX removed_trajectories_by_run ON ncc.removed_trajectories (changed_run);
COMMENT ON TABLE ncc.removed_trajectories IS 'Internal. Trajectories that became part of others or lost their fragments; see trajectory_changes.';
COMMENT ON COLUMN ncc.removed_trajectories.stream IS 'Name of the stream.';
COMMENT ON COLUMN ncc.removed_trajectories.trajectory_id IS 'The id that no longer exists.';
COMMENT ON COLUMN ncc.removed_trajectories.changed_run IS 'The run that removed it.';

CREATE TABLE ncc.runs (
    run_id BIGINT GENERATED ALWAYS AS IDENTITY,
    stream TEXT COLLATE "C" NOT NULL,
    kind TEXT NOT NULL,
    status TEXT DEFAULT 'running' NOT NULL,
    started_at TIMESTAMP WITH TIME ZONE DEFAULT clock_timestamp() NOT NULL,
    finished_at TIMESTAMP WITH TIME ZONE,
    fragments BIGINT DEFAULT 0 NOT NULL,
    replayed BIGINT DEFAULT 0 NOT NULL,
    trajectories BIGINT DEFAULT 0 NOT NULL,
    error TEXT,
    PRIMARY KEY (run_id),
    FOREIGN KEY(stream) REFERENCES ncc.streams (name) ON DELETE CASCADE
);
CREATE INDEX runs_running ON ncc.runs (stream) WHERE status = 'running';
CREATE INDEX runs_by_stream ON ncc.runs (stream, run_id);
COMMENT ON TABLE ncc.runs IS 'The log of runs.';
COMMENT ON COLUMN ncc.runs.run_id IS 'Rises with each run.';
COMMENT ON COLUMN ncc.runs.stream IS 'Name of the stream.';
COMMENT ON COLUMN ncc.runs.kind IS 'associate, reconstruct or backfill.';
COMMENT ON COLUMN ncc.runs.status IS 'running, succeeded, failed or interrupted.';
COMMENT ON COLUMN ncc.runs.started_at IS 'When the run got its turn.';
COMMENT ON COLUMN ncc.runs.finished_at IS 'When it ended, if it could say so.';
COMMENT ON COLUMN ncc.runs.fragments IS 'New fragments associated.';
COMMENT ON COLUMN ncc.runs.replayed IS 'Fragments associated again, late ones included.';
COMMENT ON COLUMN ncc.runs.trajectories IS 'Times that it wrote, closed or removed a trajectory.';
COMMENT ON COLUMN ncc.runs.error IS 'Why it failed.';

CREATE TABLE ncc.pieces (
    stream TEXT COLLATE "C" NOT NULL,
    trajectory_id TEXT COLLATE "C" NOT NULL,
    piece INTEGER NOT NULL,
    points INTEGER NOT NULL,
    filled_points INTEGER NOT NULL,
    observations INTEGER NOT NULL,
    squares DOUBLE PRECISION NOT NULL,
    fitted BOOLEAN NOT NULL,
    seam DOUBLE PRECISION[] NOT NULL,
    timestamps DOUBLE PRECISION[] NOT NULL,
    x DOUBLE PRECISION[] NOT NULL,
    y DOUBLE PRECISION[] NOT NULL,
    vx REAL[] NOT NULL,
    vy REAL[] NOT NULL,
    ax REAL[] NOT NULL,
    ay REAL[] NOT NULL,
    filled BOOLEAN[] NOT NULL,
    lengths DOUBLE PRECISION[],
    widths DOUBLE PRECISION[],
    PRIMARY KEY (trajectory_id, stream, piece),
    FOREIGN KEY(trajectory_id, stream) REFERENCES ncc.trajectories (trajectory_id, stream) ON DELETE CASCADE
);
COMMENT ON TABLE ncc.pieces IS 'Internal. Reconstructed points as arrays; see trajectory_points.';
COMMENT ON COLUMN ncc.pieces.stream IS 'Name of the stream.';
COMMENT ON COLUMN ncc.pieces.trajectory_id IS 'The trajectory.';
COMMENT ON COLUMN ncc.pieces.piece IS 'Counts five-minute stretches from the trajectory''s start.';
COMMENT ON COLUMN ncc.pieces.points IS 'Length of the arrays.';
COMMENT ON COLUMN ncc.pieces.filled_points IS 'How many of them were not observed.';
COMMENT ON COLUMN ncc.pieces.observations IS 'Fragment points that were fitted.';
COMMENT ON COLUMN ncc.pieces.squares IS 'Sum of their squared distances from the fit.';
COMMENT ON COLUMN ncc.pieces.fitted IS 'The fit keeps to the limits and near the observations.';
COMMENT ON COLUMN ncc.pieces.seam IS 'The spline coefficients on which the next piece starts.';
COMMENT ON COLUMN ncc.pieces.timestamps IS 'Epoch seconds.';
COMMENT ON COLUMN ncc.pieces.x IS 'Positions.';
COMMENT ON COLUMN ncc.pieces.y IS 'Positions.';
COMMENT ON COLUMN ncc.pieces.vx IS 'Velocities.';
COMMENT ON COLUMN ncc.pieces.vy IS 'Velocities.';
COMMENT ON COLUMN ncc.pieces.ax IS 'Accelerations.';
COMMENT ON COLUMN ncc.pieces.ay IS 'Accelerations.';
COMMENT ON COLUMN ncc.pieces.filled IS 'Whether each point lies in a gap.';
COMMENT ON COLUMN ncc.pieces.lengths IS 'Box sizes, in an image.';
COMMENT ON COLUMN ncc.pieces.widths IS 'Box sizes, in an image.';

CREATE TABLE ncc.batches (
    run_id BIGINT NOT NULL,
    cursor_timestamp DOUBLE PRECISION NOT NULL,
    replay BOOLEAN NOT NULL,
    fragments INTEGER NOT NULL,
    graph_nodes INTEGER[] NOT NULL,
    graph_edges INTEGER[] NOT NULL,
    checkpoint_bytes INTEGER NOT NULL,
    seconds JSONB NOT NULL,
    FOREIGN KEY(run_id) REFERENCES ncc.runs (run_id) ON DELETE CASCADE
);
CREATE INDEX batches_by_run ON ncc.batches (run_id);
COMMENT ON TABLE ncc.batches IS 'The log of committed batches of association.';
COMMENT ON COLUMN ncc.batches.run_id IS 'The run.';
COMMENT ON COLUMN ncc.batches.cursor_timestamp IS 'Data time at the end of the batch.';
COMMENT ON COLUMN ncc.batches.replay IS 'The batch was part of a replay.';
COMMENT ON COLUMN ncc.batches.fragments IS 'Fragments in the batch.';
COMMENT ON COLUMN ncc.batches.graph_nodes IS 'Live nodes, at even intervals through the batch.';
COMMENT ON COLUMN ncc.batches.graph_edges IS 'Live edges, at the same moments.';
COMMENT ON COLUMN ncc.batches.checkpoint_bytes IS 'Size of the checkpoint written.';
COMMENT ON COLUMN ncc.batches.seconds IS 'Time per step: read, add_node, find_min_cycle, clean_graph and write.';

-- Floats hardly compress, and trying halves the speed of writes. Rows that fit in a page stay in it.
ALTER TABLE ncc.fragments SET (toast_tuple_target = 8160),
    ALTER timestamps SET STORAGE EXTERNAL,
    ALTER x SET STORAGE EXTERNAL,
    ALTER y SET STORAGE EXTERNAL,
    ALTER lengths SET STORAGE EXTERNAL,
    ALTER widths SET STORAGE EXTERNAL;
ALTER TABLE ncc.pieces SET (toast_tuple_target = 8160),
    ALTER timestamps SET STORAGE EXTERNAL,
    ALTER x SET STORAGE EXTERNAL,
    ALTER y SET STORAGE EXTERNAL,
    ALTER vx SET STORAGE EXTERNAL,
    ALTER vy SET STORAGE EXTERNAL,
    ALTER ax SET STORAGE EXTERNAL,
    ALTER ay SET STORAGE EXTERNAL,
    ALTER filled SET STORAGE EXTERNAL,
    ALTER lengths SET STORAGE EXTERNAL,
    ALTER widths SET STORAGE EXTERNAL;
ALTER TABLE ncc.checkpoints ALTER state SET STORAGE EXTERNAL;
