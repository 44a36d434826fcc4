CREATE FUNCTION ncc.readable(value text) RETURNS text LANGUAGE plpgsql STABLE STRICT AS $$
BEGIN
    PERFORM convert_to(value, 'UTF8');
    RETURN value;
EXCEPTION WHEN character_not_in_repertoire OR untranslatable_character THEN
    RETURN encode(convert_to(value, getdatabaseencoding()), 'escape');
END $$;

COMMENT ON FUNCTION ncc.readable IS 'Internal. A SQL_ASCII database takes any bytes; this escapes those that are not UTF-8.';

-- Both triggers run with their owner's rights, so that a tracker needs only INSERT on ncc.fragments.
CREATE OR REPLACE FUNCTION ncc.derive_fragment() RETURNS trigger LANGUAGE plpgsql SECURITY DEFINER
SET search_path = pg_catalog, pg_temp SET enable_seqscan = off SET jit = off AS $$
DECLARE
    names text := concat(NEW.stream, ' ', NEW.fragment_id, ' ', NEW.object_class, ' ', NEW.sensor);
BEGIN
    NEW.points := cardinality(NEW.timestamps);
    -- NaN sorts above Infinity, so this leaves out both, and the sentinel -1.
    SELECT min(t), max(t) INTO NEW.first_timestamp, NEW.last_timestamp
    FROM (SELECT unnest(NEW.timestamps) AS t) points WHERE t >= 0 AND t < 'Infinity';
    NEW.rejection := CASE
        WHEN NEW.points = 0 THEN 'the array of timestamps is empty'
        WHEN num_nulls(NEW.x, NEW.y) = 1 OR (NEW.x IS NULL AND num_nulls(NEW.longitude, NEW.latitude) > 0)
            THEN 'it needs x and y, or longitude and latitude'
        WHEN NEW.points <> ANY (ARRAY[
            cardinality(NEW.x), cardinality(NEW.y), cardinality(NEW.longitude), cardinality(NEW.latitude),
            cardinality(NEW.lengths), cardinality(NEW.widths), cardinality(NEW.confidences)
        ]) THEN 'the arrays differ in length'
        WHEN 1 <> ANY (ARRAY[
            array_ndims(NEW.timestamps), array_ndims(NEW.x), array_ndims(NEW.y), array_ndims(NEW.longitude),
            array_ndims(NEW.latitude), array_ndims(NEW.lengths), array_ndims(NEW.widths), array_ndims(NEW.confidences)
        ]) THEN 'an array has more than one dimension'
        WHEN NEW.points > 1000000 THEN 'more than 1,000,000 points'
        WHEN NEW.last_timestamp IS NULL THEN 'no point has a usable time'
        WHEN NEW.last_timestamp >= 1e11 THEN 'timestamps look like milliseconds, not seconds'
        WHEN NEW.last_timestamp > date_part('epoch', clock_timestamp()) + 86400
            THEN 'a timestamp was more than a day in the future when the row was written'
        WHEN getdatabaseencoding() = 'SQL_ASCII' AND ncc.readable(names) <> names THEN 'a name in it is not UTF-8'
    END;
    IF EXISTS (SELECT FROM ncc.pruned_fragments WHERE fragment_id = NEW.fragment_id AND stream = NEW.stream) THEN
        NEW.rejection := 'its id is that of a fragment that was pruned';
    END IF;
    RETURN NEW;
END $$;

CREATE OR REPLACE FUNCTION ncc.announce_fragment() RETURNS trigger LANGUAGE plpgsql SECURITY DEFINER
SET search_path = pg_catalog, pg_temp SET enable_seqscan = off SET jit = off AS $$
BEGIN
    IF current_setting('session_replication_role') = 'replica' THEN
        -- A mirror of the whole schema gets the publisher's entries.
        IF EXISTS (SELECT FROM pg_subscription_rel WHERE srrelid = 'ncc.inbox'::regclass) THEN
            RETURN NULL;
        END IF;
    END IF;
    IF TG_OP <> 'INSERT' AND OLD.rejection IS NULL THEN
        IF OLD.last_timestamp < (SELECT fixed_before FROM ncc.streams WHERE name = OLD.stream) THEN
            IF EXISTS (SELECT FROM ncc.decisions WHERE fragment_id = OLD.fragment_id AND stream = OLD.stream)
               AND NOT EXISTS (
                   SELECT FROM ncc.pruned_fragments WHERE fragment_id = OLD.fragment_id AND stream = OLD.stream
               ) THEN
                RAISE 'fragment % is settled: its neighbours were pruned, so its links cannot be made again.',
                    quote_literal(OLD.fragment_id)
                USING HINT = 'ncc prune drops it in its turn.';
            END IF;
        ELSE
            INSERT INTO ncc.inbox (stream, last_timestamp, fragment_id, removed)
            SELECT OLD.stream, OLD.last_timestamp, OLD.fragment_id, true
            UNION ALL
            SELECT name, OLD.last_timestamp, OLD.fragment_id, true FROM ncc.streams
            WHERE source = OLD.stream AND since <= OLD.last_timestamp;
        END IF;
    END IF;
    IF TG_OP = 'DELETE' THEN
        RETURN NULL;
    END IF;
    IF EXISTS (SELECT FROM ncc.streams WHERE name = NEW.stream AND source IS NOT NULL) THEN
        RAISE 'stream % reads the fragments of another stream, and takes none of its own', quote_literal(NEW.stream);
    END IF;
    IF NEW.rejection IS NULL THEN
        INSERT INTO ncc.inbox (stream, last_timestamp, fragment_id, removed)
        SELECT NEW.stream, NEW.last_timestamp, NEW.fragment_id, false
        UNION ALL
        SELECT name, NEW.last_timestamp, NEW.fragment_id, false FROM ncc.streams
        WHERE source = NEW.stream AND since <= NEW.last_timestamp;
    END IF;
    RETURN NULL;
END $$;

-- A trigger fires without this right; with it, anyone could attach the functions to a table of their own.
REVOKE EXECUTE ON FUNCTION ncc.derive_fragment, ncc.announce_fragment FROM PUBLIC;

-- Also for the rows that a subscription brings.
ALTER TABLE ncc.fragments
    ENABLE ALWAYS TRIGGER derive, ENABLE ALWAYS TRIGGER announce, ENABLE ALWAYS TRIGGER announce_update;

CREATE OR REPLACE FUNCTION ncc.guard_stream() RETURNS trigger LANGUAGE plpgsql AS $$
DECLARE
    -- These limit what is attempted or kept, and have no part in a result.
    free text[] := '{repair_window, max_live_fragments, retention, result_retention}';
BEGIN
    IF (OLD.name, OLD.source, OLD.since) IS DISTINCT FROM (NEW.name, NEW.source, NEW.since) THEN
        RAISE 'the name and source of stream % cannot change', quote_literal(OLD.name);
    END IF;
    IF OLD.settings - free <> NEW.settings - free
       AND (OLD.cursor_timestamp IS NOT NULL
            OR NOT pg_try_advisory_xact_lock(hashtextextended('ncc stream ' || OLD.name, 0))) THEN
        RAISE 'stream % has results, which other settings would make stale.', quote_literal(OLD.name)
        USING HINT = 'Try the settings beside them: ncc stream create NEW --source OLD.';
    END IF;
    RETURN NEW;
END $$;
