-- A load does the triggers' work for a whole batch at once, and a hand-over to an heir needs none done.
CREATE FUNCTION ncc.triggers_rest() RETURNS boolean LANGUAGE sql STABLE
RETURN current_setting('ncc.triggers_rest', true) IS NOT DISTINCT FROM 'on'
   AND has_table_privilege('ncc.inbox'::regclass, 'INSERT');

COMMENT ON FUNCTION ncc.triggers_rest IS 'Internal. Whether this transaction asked to keep the queue itself, and may.';
GRANT EXECUTE ON FUNCTION ncc.triggers_rest TO PUBLIC;

CREATE OR REPLACE TRIGGER derive BEFORE INSERT OR UPDATE ON ncc.fragments
FOR EACH ROW WHEN (NOT ncc.triggers_rest()) EXECUTE FUNCTION ncc.derive_fragment();

CREATE OR REPLACE TRIGGER announce AFTER INSERT OR DELETE ON ncc.fragments
FOR EACH ROW WHEN (NOT ncc.triggers_rest()) EXECUTE FUNCTION ncc.announce_fragment();

CREATE OR REPLACE TRIGGER announce_update AFTER UPDATE ON ncc.fragments
FOR EACH ROW WHEN (NOT ncc.triggers_rest() AND OLD.* IS DISTINCT FROM NEW.*) EXECUTE FUNCTION ncc.announce_fragment();

CREATE OR REPLACE TRIGGER guard BEFORE UPDATE OF name, source, since, settings ON ncc.streams
FOR EACH ROW WHEN (NOT ncc.triggers_rest()) EXECUTE FUNCTION ncc.guard_stream();

ALTER TABLE ncc.fragments
    ENABLE ALWAYS TRIGGER derive, ENABLE ALWAYS TRIGGER announce, ENABLE ALWAYS TRIGGER announce_update;
