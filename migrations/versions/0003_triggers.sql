-- While a stream hands its fragments to one that reads them, they change their owner and nothing else.
CREATE FUNCTION ncc.is_handing_over() RETURNS boolean LANGUAGE sql STABLE
RETURN current_setting('ncc.handing_over', true) IS NOT DISTINCT FROM 'on'
   AND has_table_privilege('ncc.streams'::regclass, 'DELETE');

COMMENT ON FUNCTION ncc.is_handing_over IS 'Internal. Whether this transaction moves fragments to the heir of a stream.';
GRANT EXECUTE ON FUNCTION ncc.is_handing_over TO PUBLIC;

CREATE OR REPLACE TRIGGER derive BEFORE INSERT OR UPDATE ON ncc.fragments
FOR EACH ROW WHEN (NOT ncc.is_handing_over()) EXECUTE FUNCTION ncc.derive_fragment();

CREATE OR REPLACE TRIGGER announce_update AFTER UPDATE ON ncc.fragments
FOR EACH ROW WHEN (NOT ncc.is_handing_over() AND OLD.* IS DISTINCT FROM NEW.*) EXECUTE FUNCTION ncc.announce_fragment();

CREATE OR REPLACE TRIGGER guard BEFORE UPDATE OF name, source, since, settings ON ncc.streams
FOR EACH ROW WHEN (NOT ncc.is_handing_over()) EXECUTE FUNCTION ncc.guard_stream();

ALTER TABLE ncc.fragments ENABLE ALWAYS TRIGGER derive, ENABLE ALWAYS TRIGGER announce_update;
