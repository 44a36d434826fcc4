"""PostgreSQL as its manual describes it: roles, settings, replication and pools."""

import shutil
import subprocess
import tempfile
from pathlib import Path

import psycopg
import pytest
from psycopg.conninfo import conninfo_to_dict, make_conninfo

import ncc_pipeline as ncc
from ncc_pipeline.operations import retention
from ncc_pipeline.operations.administration import drop_stream
from ncc_pipeline.operations.status import health, status
from tests.store.roles import role
from tests.support import (
    SHORT_HORIZON,
    START,
    as_ordinary_user,
    line,
    traffic,
    wait_until,
)

POINTS = traffic(24, 200).points


def test_each_role_can_do_its_job_and_no_more(superuser):
    with (
        superuser() as db,
        role(db, "tracker", "tracker") as tracker,
        role(db, "worker", "worker") as worker,
        role(db, "analyst", "analyst") as analyst,
    ):
        ncc.create_stream(worker, "default", SHORT_HORIZON)
        tracker.insert(POINTS)
        ncc.create_stream(worker, "trial", source="default")
        ncc.run(worker, final=True)
        ncc.backfill(worker)
        drop_stream(worker, "trial")
        assert retention.prune(worker, "default", START + 60, results=False)[0] > 0
        analyst.assert_equals_clean_run(POINTS, settings=SHORT_HORIZON)
        assert health(analyst, 600)[1].problems == []
        assert analyst.value("SELECT count(*) FROM ncc.positions_at('default', to_timestamp(%s))", START + 60) > 0
        assert tracker.value("SELECT count(*) FROM ncc.readable_pieces") == 0
        for who, statement in (
            (tracker, "SELECT * FROM ncc.fragments"),
            (
                tracker,
                "CREATE TEMP TABLE t (); CREATE TRIGGER t AFTER INSERT ON t"
                " FOR EACH ROW EXECUTE FUNCTION ncc.announce_fragment()",
            ),
            (analyst, "DELETE FROM ncc.trajectories"),
            (worker, "DROP TABLE ncc.pieces"),
        ):
            with pytest.raises(psycopg.errors.InsufficientPrivilege):
                who.sql(statement)
        with pytest.raises(ncc.NccError, match="ncc db grant"):
            ncc.run(analyst)


def test_a_roles_timeouts_and_date_style_are_overruled(db):
    strict = ncc.Database(make_conninfo(db.conninfo, options="-c statement_timeout=200 -c DateStyle=SQL,DMY"))
    ncc.load(strict, POINTS)
    db.sql(
        "CREATE FUNCTION ncc.slowly() RETURNS trigger LANGUAGE plpgsql"
        " AS 'BEGIN PERFORM pg_sleep(0.3); RETURN NULL; END'"
    )
    db.sql("CREATE TRIGGER slow AFTER DELETE ON ncc.staged_decisions EXECUTE FUNCTION ncc.slowly()")
    ncc.run(strict, final=True)
    ncc.backfill(strict)
    assert status(strict)[0]["last_run"]["started_at"].startswith("20")
    drop_stream(strict, "default")


def test_a_publisher_runs_and_a_subscriber_stitches_the_fragments_that_it_is_sent(superuser):
    with superuser() as publisher, superuser() as subscriber:
        publisher.sql("CREATE PUBLICATION everything FOR ALL TABLES; CREATE PUBLICATION input FOR TABLE ncc.fragments")
        publisher.sql("SELECT pg_create_logical_replication_slot('input', 'pgoutput')")
        source = psycopg.sql.Literal(publisher.conninfo).as_string()
        subscriber.sql(f"CREATE SUBSCRIPTION input CONNECTION {source} PUBLICATION input WITH (create_slot = false)")
        publisher.insert(POINTS)
        wait_until(lambda: subscriber.value("SELECT count(*) FROM ncc.fragments") == POINTS["fragment_id"].n_unique())
        subscriber.sql("DROP SUBSCRIPTION input")
        for db in (publisher, subscriber):
            ncc.run(db, final=True)
            ncc.backfill(db)
            db.assert_equals_clean_run(POINTS)


@pytest.mark.pool
@pytest.mark.parametrize("mode", ["transaction", "session"])
def test_a_pool_that_shares_sessions_is_refused(superuser, mode):
    program = shutil.which("pgbouncer") or shutil.which("/usr/sbin/pgbouncer")
    assert program, "pgbouncer is not installed"
    with superuser() as db, tempfile.TemporaryDirectory() as name:
        folder, given = Path(name), conninfo_to_dict(db.conninfo)
        prefix = as_ordinary_user(folder)
        prefix = [each.replace("+dac_read_search", "+dac_override") for each in prefix]  # to reach the server's socket
        (folder / "pool.ini").write_text(
            f"[databases]\nlab = host={given['host']} dbname={given['dbname']} user={given['user']}\n"
            f"[pgbouncer]\nunix_socket_dir = {folder}\nauth_type = any\npool_mode = {mode}\n"
        )
        with subprocess.Popen([*prefix, program, "--quiet", folder / "pool.ini"]) as pool:
            try:
                wait_until((folder / ".s.PGSQL.6432").exists, 20)
                pooled = ncc.Database(f"host={folder} port=6432 dbname=lab")
                db.insert(line("a", 0, 5))
                if mode == "session":
                    assert ncc.run(pooled).fragments == 1
                else:
                    with pytest.raises(ncc.NccError, match="transaction mode"):
                        ncc.run(pooled)
            finally:
                pool.kill()


def test_one_latin_1_byte_in_a_name_rejects_its_row_alone(superuser):
    with superuser("ENCODING SQL_ASCII LOCALE 'C' TEMPLATE template0") as db:
        db.insert(line("a", 0, 5))
        db.sql(
            "INSERT INTO ncc.fragments (stream, fragment_id, timestamps, x, y)"
            r" VALUES (E'caf\xe9', 'a', '{1,2}', '{1,2}', '{1,2}')"
        )
        assert [each["stream"] for each in status(db)] == [r"caf\351", "default"]
        assert "not UTF8" in " ".join(health(db, 600)[0].warnings)


def test_health_reports_a_setting_that_will_hurt(superuser):
    with superuser() as db:
        db.sql("ALTER TABLE ncc.fragments DISABLE TRIGGER announce")
        assert "trigger" in health(db, 600)[0].problems[0]


def test_the_status_of_a_small_stream_reads_little_beside_a_large_one(superuser):
    with superuser() as db:
        db.insert(line("a", 0, 5), "small")
        db.sql(
            "INSERT INTO ncc.fragments (fragment_id, timestamps, x, y)"
            " SELECT n, ARRAY[n, n + 4], '{0,100}', '{6,6}' FROM generate_series(1, 30000) n"
        )
        for name in ("small", "default"):
            ncc.run(db, name, final=True)
        db.sql("ANALYZE")

        def pages():
            wait_until(lambda: not db.value("SELECT count(*) FROM pg_stat_activity WHERE application_name = 'ncc'"))
            return db.value(
                "SELECT sum(heap_blks_read + heap_blks_hit + idx_blks_read + idx_blks_hit) FROM pg_statio_user_tables"
            )

        db.sql("SELECT pg_stat_force_next_flush()")
        before = pages()
        status(db, "small")
        assert pages() - before < 200


def test_lost_points_are_noticed_and_a_backfill_rebuilds_them(db):
    db.insert(POINTS)
    ncc.run(db, final=True)
    db.sql("DELETE FROM ncc.pieces")
    assert "lost their points" in db.status()["warnings"][0] == health(db, 600)[1].problems[0]
    ncc.backfill(db)
    db.assert_equals_clean_run(POINTS)
