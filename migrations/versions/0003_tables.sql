ALTER TABLE ncc.streams ADD forgotten_before DOUBLE PRECISION DEFAULT 0 NOT NULL;
COMMENT ON COLUMN ncc.streams.forgotten_before IS 'Trajectories that end before this were pruned too.';
COMMENT ON COLUMN ncc.streams.fed_through IS 'The time up to which that table has been read.';
COMMENT ON COLUMN ncc.streams.fed_at IS 'When new rows were last found there.';

ALTER TABLE ncc.fragments ADD track_id TEXT COLLATE "C";
COMMENT ON COLUMN ncc.fragments.track_id IS 'The id in its file or table, where that was reused or split; else null.';

ALTER TABLE ncc.pruned_fragments ADD first_timestamp DOUBLE PRECISION, ADD track_id TEXT COLLATE "C";
COMMENT ON COLUMN ncc.pruned_fragments.first_timestamp IS 'Null if an earlier release pruned it.';
COMMENT ON COLUMN ncc.pruned_fragments.track_id IS 'The id in its file or table, where that was reused or split.';

CREATE TABLE ncc.read_minutes (
    stream TEXT COLLATE "C" NOT NULL,
    minute BIGINT NOT NULL,
    rows BIGINT NOT NULL,
    digest BIGINT NOT NULL,
    refused BIGINT NOT NULL,
    refusal TEXT,
    PRIMARY KEY (stream, minute),
    FOREIGN KEY(stream) REFERENCES ncc.streams (name) ON DELETE CASCADE
);
COMMENT ON TABLE ncc.read_minutes IS 'Internal. What each minute of a user''s table held when it was last read.';
COMMENT ON COLUMN ncc.read_minutes.stream IS 'Name of the stream.';
COMMENT ON COLUMN ncc.read_minutes.minute IS 'Since the epoch.';
COMMENT ON COLUMN ncc.read_minutes.rows IS 'How many it had.';
COMMENT ON COLUMN ncc.read_minutes.digest IS 'Of their values, in any order.';
COMMENT ON COLUMN ncc.read_minutes.refused IS 'How many of their points could not be used.';
COMMENT ON COLUMN ncc.read_minutes.refusal IS 'The commonest reason for that.';

CREATE TABLE ncc.held_rows (
    stream TEXT COLLATE "C" NOT NULL,
    track_id TEXT COLLATE "C" NOT NULL,
    minute BIGINT NOT NULL,
    last_timestamp DOUBLE PRECISION NOT NULL,
    waiting BOOLEAN NOT NULL,
    data BYTEA NOT NULL,
    PRIMARY KEY (stream, track_id, minute),
    FOREIGN KEY(stream) REFERENCES ncc.streams (name) ON DELETE CASCADE
) WITH (autovacuum_vacuum_scale_factor = 0, autovacuum_vacuum_threshold = 2000, toast.autovacuum_vacuum_scale_factor = 0);
COMMENT ON TABLE ncc.held_rows IS 'Internal. Rows from a user''s table, kept while their track may still grow.';
COMMENT ON COLUMN ncc.held_rows.stream IS 'Name of the stream.';
COMMENT ON COLUMN ncc.held_rows.track_id IS 'The id in that table.';
COMMENT ON COLUMN ncc.held_rows.minute IS 'Since the epoch.';
COMMENT ON COLUMN ncc.held_rows.last_timestamp IS 'Of the newest of these rows.';
COMMENT ON COLUMN ncc.held_rows.waiting IS 'The track had not ended when they were last looked at.';
COMMENT ON COLUMN ncc.held_rows.data IS 'An Arrow IPC stream.';

-- Earlier releases told a reused or split id by its name alone: 7#2, 7@camera, 7@camera#2.
ALTER TABLE ncc.fragments DISABLE TRIGGER derive, DISABLE TRIGGER announce_update;
UPDATE ncc.fragments SET track_id = (
    SELECT CASE WHEN right(stem, length(sensor) + 1) = '@' || sensor THEN left(stem, -length(sensor) - 1) ELSE stem END
    FROM regexp_replace(fragment_id, '#[0-9]+$', '') stem
) WHERE fragment_id ~ '.#[0-9]+$' OR strpos(fragment_id, '@' || sensor) > 1;
ALTER TABLE ncc.fragments ENABLE ALWAYS TRIGGER derive, ENABLE ALWAYS TRIGGER announce_update;
UPDATE ncc.pruned_fragments SET track_id = regexp_replace(fragment_id, '#[0-9]+$', '') WHERE fragment_id ~ '.#[0-9]+$';

CREATE INDEX fragments_by_track ON ncc.fragments (track_id, stream, last_timestamp) WHERE track_id IS NOT NULL;
CREATE INDEX pruned_fragments_by_track ON ncc.pruned_fragments (track_id, stream, last_timestamp)
WHERE track_id IS NOT NULL;

UPDATE ncc.streams s SET forgotten_before = least(pruned_before, (
    SELECT min(last_timestamp) FROM ncc.trajectories WHERE stream = s.name
)) WHERE pruned_before > 0;

-- They kept no account of a table, so the next run compares all of it with what is stored.
UPDATE ncc.streams SET fed_through = NULL, feed = feed || jsonb_build_object('trusted_before', fixed_before)
WHERE jsonb_typeof(feed) = 'object';

-- Whoever could run streams, or read everything, still can.
DO $$
DECLARE
    held record;
BEGIN
    FOR held IN SELECT (aclexplode(relacl)).* FROM pg_class WHERE oid = 'ncc.checkpoints'::regclass LOOP
        EXECUTE format(
            'GRANT %s ON ncc.read_minutes, ncc.held_rows TO %s',
            held.privilege_type, CASE held.grantee WHEN 0 THEN 'PUBLIC' ELSE held.grantee::regrole::text END
        );
    END LOOP;
END $$;
