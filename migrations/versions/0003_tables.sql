COMMENT ON COLUMN ncc.fragments.fragment_id IS 'Unique within the stream.';
