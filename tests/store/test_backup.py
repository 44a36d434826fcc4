"""Dumps, and what a restore must not destroy."""

import io

import psycopg
import pytest

import ncc_pipeline as ncc
from ncc_pipeline.operations.administration import drop_stream, stream_names
from ncc_pipeline.store.server import backup
from tests.store.roles import role, role_with
from tests.support import START, Sandbox, assert_same, ending, line, traffic

POINTS = traffic(24, 200).points
# How a refusal names each, and what makes it.
USERS_OBJECTS = {
    "view public.site": "CREATE VIEW public.site AS SELECT * FROM ncc.trajectory_points",
    "view public.on_site": "CREATE VIEW public.on_site AS SELECT x FROM public.site",
    "view public.here": "CREATE VIEW public.here AS SELECT x FROM ncc.positions_at('a', now())",
    "view ncc.inside": "CREATE VIEW ncc.inside AS SELECT 1",
    "materialized view public.kept": "CREATE MATERIALIZED VIEW public.kept AS SELECT name FROM ncc.streams",
    "table ncc.notes": "CREATE TABLE ncc.notes (id serial PRIMARY KEY, note text CHECK (note <> ''))",
    "table public.heir": "CREATE TABLE public.heir () INHERITS (ncc.batches)",
    "table column ncc.fragments.mine": "ALTER TABLE ncc.fragments ADD mine int",
    "table column public.copies.run": "CREATE TABLE public.copies (name text, run ncc.runs)",
    "table constraint known on public.copies": (
        "ALTER TABLE public.copies ADD CONSTRAINT known FOREIGN KEY (name) REFERENCES ncc.streams"
    ),
    "table constraint short on ncc.fragments": "ALTER TABLE ncc.fragments ADD CONSTRAINT short CHECK (points < 99)",
    "function public.total()": "CREATE FUNCTION public.total() RETURNS bigint RETURN (SELECT count(*) FROM ncc.runs)",
    "function ncc.one_to(pg_catalog.text)": "CREATE FUNCTION ncc.one_to(text) RETURNS int RETURN 1",
    "trigger same on ncc.streams": (
        "CREATE TRIGGER same BEFORE UPDATE ON ncc.streams"
        " FOR EACH ROW EXECUTE FUNCTION suppress_redundant_updates_trigger()"
    ),
    "rule quiet on ncc.runs": "CREATE RULE quiet AS ON DELETE TO ncc.runs DO INSTEAD NOTHING",
    'index ncc."100% :café"': 'CREATE INDEX "100% :café" ON ncc.fragments (sensor)',
    "statistics object public.pairs": "CREATE STATISTICS public.pairs ON stream, sensor FROM ncc.fragments",
    "policy own on ncc.trajectories": "CREATE POLICY own ON ncc.trajectories USING (stream = current_user)",
    "type ncc.mood": "CREATE TYPE ncc.mood AS ENUM ('calm')",
    "sequence ncc.counter": "CREATE SEQUENCE ncc.counter",
    "publication relation ncc.fragments in publication input": "CREATE PUBLICATION input FOR TABLE ncc.fragments",
    "publication namespace ncc in publication whole": "CREATE PUBLICATION whole FOR TABLES IN SCHEMA ncc",
    "default acl for role ncc in schema ncc on tables": (
        "ALTER DEFAULT PRIVILEGES IN SCHEMA ncc GRANT SELECT ON TABLES TO pg_monitor"
    ),
}


def dump_of(db):
    backup.dump(db, file := io.BytesIO())
    return io.BytesIO(file.getvalue())


def named_in_refusal(db):
    with pytest.raises(ncc.NccError, match="would drop these") as refusal:
        backup.restore(db, dump_of(db))
    return [name.strip() for name in str(refusal.value).splitlines()[1:]]


def test_a_dump_comes_back_whole_and_resumes(db, new_database):
    db.insert(ending(POINTS, until=100))
    ncc.run(db)
    backup.dump(db, file := io.BytesIO())
    with Sandbox(new_database()) as restored:
        with pytest.raises(ncc.NccError, match="cut short"):
            backup.restore(restored, io.BytesIO(file.getvalue()[:-2000]))
        backup.restore(restored, io.BytesIO(file.getvalue()))
        assert_same(restored.results(), db.results())
        for source in ("trajectory_points", f"positions_at('default', to_timestamp({START + 60}))"):
            query = f"SELECT * FROM ncc.{source} p ORDER BY p"
            assert restored.sql(query) == db.sql(query) != []
        restored.insert(ending(POINTS, after=100))
        assert ncc.run(restored, final=True).replayed == 0
        restored.assert_equals_clean_run(POINTS)
        with pytest.raises(ncc.NccError, match="has streams already"):
            backup.restore(restored, io.BytesIO(file.getvalue()))


def test_a_restore_names_all_that_it_would_drop_and_nothing_else(superuser):
    with superuser() as db:
        for statement in USERS_OBJECTS.values():
            db.sql(statement)
        assert sorted(named_in_refusal(db)) == sorted(USERS_OBJECTS)
        assert db.sql("SELECT * FROM public.on_site") == []


def test_a_restore_keeps_a_subscription_from_losing_its_table(superuser):
    with superuser() as publisher, superuser() as db:
        publisher.sql("CREATE PUBLICATION input FOR TABLE ncc.fragments")
        source = psycopg.sql.Literal(publisher.conninfo).as_string()
        options = "create_slot = false, enabled = false, slot_name = NONE"
        db.sql(f"CREATE SUBSCRIPTION feed CONNECTION {source} PUBLICATION input WITH ({options})")
        assert named_in_refusal(db) == ["subscription relation ncc.fragments in subscription feed"]


def test_what_is_made_just_before_the_restore_begins_is_kept_too(db):
    def lines(file):
        db.sql("CREATE SCHEMA lab; CREATE VIEW lab.late AS SELECT * FROM ncc.fragment_fates")
        yield from file

    with pytest.raises(ncc.NccError, match=r"view lab\.late"):
        backup.restore(db, lines(dump_of(db)))
    assert db.sql("SELECT * FROM lab.late") == []


@pytest.mark.parametrize("revision", ["0001", "0002"])
def test_an_upgraded_schema_and_what_would_outlive_it_do_not_hinder_a_restore(superuser, revision):
    with superuser(revision=revision) as db:
        backup_file = dump_of(db)
        for stream in ("trial", "default"):
            drop_stream(db, stream)
        db.sql("""
            CREATE PUBLICATION everything FOR ALL TABLES;
            CREATE TABLE public.alike (LIKE ncc.streams);
            CREATE FUNCTION public.total() RETURNS bigint LANGUAGE sql AS 'SELECT count(*) FROM ncc.streams';
            GRANT SELECT ON ncc.streams TO pg_monitor
        """)
        backup.restore(db, backup_file)
        assert db.value("SELECT public.total()") == 2


@pytest.mark.parametrize("duty", ["analyst", "worker"])
def test_a_role_that_reads_everything_can_dump(superuser, duty):
    with superuser() as db, role(db, f"dumping_{duty}", duty) as reader, superuser() as restored:
        db.insert(line("a", 0, 5))
        ncc.run(db, final=True)
        backup.restore(restored, dump_of(reader))
        assert_same(restored.results(), db.results())


def test_an_analyst_of_the_last_release_can_dump_and_no_lesser_role_gains_a_right(superuser):
    usage = "USAGE ON SCHEMA ncc"
    with (
        superuser(revision="0002") as db,
        role_with(db, usage, "SELECT ON ALL TABLES IN SCHEMA ncc") as analyst,
        role_with(db, usage, "SELECT ON ncc.runs") as lesser,
    ):
        readable = """
            SELECT relname FROM pg_class WHERE relnamespace = 'ncc'::regnamespace AND has_table_privilege(oid, 'SELECT')
            ORDER BY 1
        """
        before = lesser.sql(readable)
        db.sql("CREATE TABLE ncc.private (id serial)")
        stream_names(db)
        assert lesser.sql(readable) == before
        assert [name for (name,) in analyst.sql(readable) if "private" in name] == []
        db.sql("DROP TABLE ncc.private")
        assert b"setval('ncc.runs_run_id_seq'" in dump_of(analyst).getvalue()
