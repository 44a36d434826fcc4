from concurrent.futures import ThreadPoolExecutor

import polars as pl
import psycopg
import pytest
from alembic.autogenerate import compare_metadata
from alembic.migration import MigrationContext
from alembic.script import ScriptDirectory

import ncc_pipeline as ncc
from ncc_pipeline.operations.administration import drop_stream, stream_names
from ncc_pipeline.store import schema
from ncc_pipeline.store.database import connect, migrations_folder
from tests.support import line

DEFINITIONS = """
    SELECT conname, pg_get_constraintdef(oid) FROM pg_constraint WHERE connamespace = 'ncc'::regnamespace
       AND conrelid::regclass::text <> 'ncc.version'
    UNION ALL SELECT indexname, indexdef FROM pg_indexes WHERE schemaname = 'ncc' AND tablename <> 'version'
    ORDER BY 1, 2
"""


def test_the_migrations_give_the_declared_schema(db):
    assert ScriptDirectory(str(migrations_folder())).get_current_head() == schema.REVISION
    options = {"include_schemas": True, "version_table": "version", "version_table_schema": "ncc"}
    with connect(db) as connection:
        connection.dialect.default_schema_name = "public"  # for a role named ncc it would be ncc
        connection.exec_driver_sql("SET search_path = public")
        context = MigrationContext.configure(connection, opts={**options, "compare_server_default": True})
        assert compare_metadata(context, schema.metadata) == []
        # Alembic compares neither checks nor the conditions of indexes.
        migrated = connection.exec_driver_sql(DEFINITIONS).all()
        connection.exec_driver_sql("DROP SCHEMA ncc CASCADE; CREATE SCHEMA ncc")
        schema.metadata.create_all(connection)
        assert connection.exec_driver_sql(DEFINITIONS).all() == migrated


def test_every_table_view_and_column_has_a_comment(db):
    assert not db.sql("""
        SELECT relname, attname FROM pg_class c JOIN pg_attribute ON attrelid = c.oid AND attnum > 0
        WHERE relnamespace = 'ncc'::regnamespace AND relkind IN ('r', 'v') AND relname <> 'version'
          AND (obj_description(c.oid, 'pg_class') IS NULL OR col_description(c.oid, attnum) IS NULL)
    """)


def test_several_first_connections_at_once_create_the_schema_once(url):
    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(lambda _: stream_names(ncc.Database(url)), range(4))) == [[]] * 4


def test_a_schema_from_a_newer_release_is_refused(db):
    db.sql("UPDATE ncc.version SET version_num = '9999'")
    with pytest.raises(ncc.NccError, match="newer release"):
        stream_names(ncc.Database(db.conninfo))


def test_a_tracker_needs_only_usage_and_insert(db):
    tracker = "pg_database_owner"  # a role with no rights here, which the tests may take without creating one
    db.sql(f"GRANT USAGE ON SCHEMA ncc TO {tracker}; GRANT INSERT ON ncc.fragments TO {tracker}; SET ROLE {tracker}")
    db.sql("SET ncc.triggers_rest = on")  # which only a role that may write the queue can ask
    db.insert(line("a", 0, 5))
    with pytest.raises(psycopg.errors.InsufficientPrivilege):
        db.sql("SELECT FROM ncc.inbox")
    db.sql("RESET ROLE")
    ncc.run(db)
    assert db.fates() == {"a": "in_trajectory"}


def test_a_stream_that_reads_another_takes_no_fragments_and_protects_its_source(db):
    db.insert(line("a", 0, 5))
    ncc.create_stream(db, "trial", source="default")
    with pytest.raises(psycopg.errors.RaiseException, match="takes none of its own"):
        db.insert(line("b", 6, 10), "trial")
    with pytest.raises(ncc.NccError, match="drop it first"):
        drop_stream(db, "default")


def test_dropping_a_stream_leaves_nothing_of_it_and_all_of_the_others(db):
    for stream in ("kept", "dropped"):
        db.insert(pl.concat([line("a", 0, 5), line("b", 6, 10)]), stream)
        ncc.run(db, stream, final=True)
    drop_stream(db, "dropped")
    for table in schema.metadata.tables.values():
        if "stream" in table.c:
            assert not db.sql(f"SELECT FROM {table.fullname} WHERE stream = 'dropped'")
    assert db.results("kept").points.height == 101
