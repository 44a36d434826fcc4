CREATE FUNCTION ncc.derive_fragment() RETURNS trigger LANGUAGE plpgsql AS $$
BEGIN
    NEW.points := cardinality(NEW.timestamps);
    -- NaN sorts above Infinity, so this leaves out both, and the sentinel -1.
    SELECT min(t), max(t) INTO NEW.first_timestamp, NEW.last_timestamp
    FROM (SELECT unnest(NEW.timestamps) AS t) points WHERE t >= 0 AND t < 'Infinity';
    NEW.rejection := CASE
        WHEN NEW.points = 0 THEN 'the array of timestamps is empty'
        WHEN NEW.points <> ANY (ARRAY[
            cardinality(NEW.x), cardinality(NEW.y), cardinality(NEW.lengths), cardinality(NEW.widths)
        ]) THEN 'the arrays differ in length'
        WHEN 1 <> ANY (ARRAY[
            array_ndims(NEW.timestamps), array_ndims(NEW.x), array_ndims(NEW.y),
            array_ndims(NEW.lengths), array_ndims(NEW.widths)
        ]) THEN 'an array has more than one dimension'
        WHEN NEW.points > 1000000 THEN 'more than 1,000,000 points'
        WHEN NEW.last_timestamp IS NULL THEN 'no point has a usable time'
        WHEN NEW.last_timestamp >= 1e11 THEN 'timestamps look like milliseconds, not seconds'
        WHEN NEW.last_timestamp > date_part('epoch', clock_timestamp()) + 86400
            THEN 'a timestamp was more than a day in the future when the row was written'
    END;
    RETURN NEW;
END $$;

CREATE TRIGGER derive BEFORE INSERT OR UPDATE ON ncc.fragments
FOR EACH ROW EXECUTE FUNCTION ncc.derive_fragment();

-- Runs with its owner's rights, so that a tracker needs only INSERT on ncc.fragments.
CREATE FUNCTION ncc.announce_fragment() RETURNS trigger LANGUAGE plpgsql SECURITY DEFINER
SET search_path = pg_catalog, pg_temp SET enable_seqscan = off SET jit = off AS $$
BEGIN
    IF TG_OP <> 'INSERT' AND OLD.rejection IS NULL THEN
        INSERT INTO ncc.inbox (stream, last_timestamp, fragment_id, removed)
        SELECT OLD.stream, OLD.last_timestamp, OLD.fragment_id, true
        UNION ALL
        SELECT name, OLD.last_timestamp, OLD.fragment_id, true FROM ncc.streams
        WHERE source = OLD.stream AND since <= OLD.last_timestamp;
    END IF;
    IF TG_OP = 'DELETE' THEN
        RETURN NULL;
    END IF;
    IF EXISTS (SELECT FROM ncc.streams WHERE name = NEW.stream AND source IS NOT NULL) THEN
        RAISE 'stream % reads the fragments of another stream, and takes none of its own', quote_literal(NEW.stream);
    END IF;
    IF NEW.rejection IS NULL THEN
        -- Otherwise the fragment would stand at two places in the stream until both were replayed.
        IF EXISTS (
            SELECT FROM ncc.inbox
            WHERE removed AND fragment_id = NEW.fragment_id AND last_timestamp <> NEW.last_timestamp
              AND coalesce((SELECT source FROM ncc.streams WHERE name = stream), stream) = NEW.stream
        ) THEN
            RAISE 'fragment % cannot move to another last timestamp in one step.', quote_literal(NEW.fragment_id)
            USING HINT = 'Delete it, let a run (or the backfill that ncc status names) take that in, then insert it.';
        END IF;
        INSERT INTO ncc.inbox (stream, last_timestamp, fragment_id, removed)
        SELECT NEW.stream, NEW.last_timestamp, NEW.fragment_id, false
        UNION ALL
        SELECT name, NEW.last_timestamp, NEW.fragment_id, false FROM ncc.streams
        WHERE source = NEW.stream AND since <= NEW.last_timestamp;
    END IF;
    RETURN NULL;
END $$;

CREATE TRIGGER announce AFTER INSERT OR DELETE ON ncc.fragments
FOR EACH ROW EXECUTE FUNCTION ncc.announce_fragment();

CREATE TRIGGER announce_update AFTER UPDATE ON ncc.fragments
FOR EACH ROW WHEN (OLD.* IS DISTINCT FROM NEW.*) EXECUTE FUNCTION ncc.announce_fragment();

CREATE FUNCTION ncc.refuse_truncate() RETURNS trigger LANGUAGE plpgsql AS $$
BEGIN
    RAISE 'truncating ncc.fragments would leave stale results.' USING HINT = 'Use DELETE, or ncc stream drop.';
END $$;

CREATE TRIGGER refuse_truncate BEFORE TRUNCATE ON ncc.fragments
FOR EACH STATEMENT EXECUTE FUNCTION ncc.refuse_truncate();

CREATE FUNCTION ncc.guard_stream() RETURNS trigger LANGUAGE plpgsql AS $$
BEGIN
    IF (OLD.name, OLD.source, OLD.since) IS DISTINCT FROM (NEW.name, NEW.source, NEW.since) THEN
        RAISE 'the name and source of stream % cannot change', quote_literal(OLD.name);
    END IF;
    -- These two limit what a run attempts, and have no part in its result.
    IF OLD.settings - 'repair_window' - 'max_live_fragments' <> NEW.settings - 'repair_window' - 'max_live_fragments'
       AND (OLD.cursor_timestamp IS NOT NULL
            OR NOT pg_try_advisory_xact_lock(hashtextextended('ncc stream ' || OLD.name, 0))) THEN
        RAISE 'stream % has results, which other settings would make stale.', quote_literal(OLD.name)
        USING HINT = 'Try the settings beside them: ncc stream create NEW --source OLD.';
    END IF;
    RETURN NEW;
END $$;

CREATE TRIGGER guard BEFORE UPDATE OF name, source, since, settings ON ncc.streams
FOR EACH ROW EXECUTE FUNCTION ncc.guard_stream();
