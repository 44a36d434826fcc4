import gzip
from collections import Counter
from concurrent.futures import ThreadPoolExecutor

import polars as pl
import psycopg
import pytest
from alembic.script import ScriptDirectory
from polars.testing import assert_frame_equal

import ncc_pipeline as ncc
from ncc_pipeline.analysis.verification import verify
from ncc_pipeline.operations.administration import get_stream
from ncc_pipeline.store.database import migrations_folder
from ncc_pipeline.store.schema import REVISION
from tests.store.dump_database import DUMPS, FED_UNTIL, tracker_rows, write_rows
from tests.support import SHORT_HORIZON, Sandbox, wait_until
from tests.user_table import checkup, names

REVISIONS = [script.revision for script in ScriptDirectory(str(migrations_folder())).walk_revisions()]
POINTS = "SELECT fragment_id, unnest(timestamps), unnest(x), unnest(y) FROM ncc.fragments"


@pytest.mark.parametrize("revision", REVISIONS)
def test_a_database_stored_in_mid_stream_upgrades_and_resumes(url, revision):
    with psycopg.connect(url) as connection:
        connection.execute(gzip.decompress((DUMPS / f"{revision}.sql.gz").read_bytes()))
    with Sandbox(url) as db:
        points = pl.DataFrame(db.sql(POINTS), ["fragment_id", "timestamp", "x", "y"], orient="row")
        for stream in ("default", "trial"):
            before = db.status(stream)
            assert min(before["fragments"]["in_trajectory"], before["trajectories"]["provisional"]) > 0
            summary = ncc.run(db, stream, final=True)
            assert (summary.fragments, summary.replayed) == (before["fragments"]["waiting"], 0)
            assert summary.fragments > 0

            # Not to the bit, as the first half was computed on another machine.
            found, expected = db.results(stream), ncc.stitch(points, get_stream(db, stream).settings)
            assert_frame_equal(found.links, expected.links, abs_tol=2e-3)
            assert_frame_equal(found.points.sort("trajectory_id", "timestamp"), expected.points, abs_tol=1e-3)
            assert verify(db, stream).problems == []
        assert db.value("SELECT version_num FROM ncc.version") == REVISION


@pytest.mark.parametrize("trimmed", [False, True])
@pytest.mark.parametrize("revision", REVISIONS[:-1])
def test_a_pruned_stream_with_a_table_in_mid_feed_upgrades_and_resumes(url, revision, trimmed):
    with psycopg.connect(url) as connection:
        connection.execute(gzip.decompress((DUMPS / f"{revision}-table.sql.gz").read_bytes()))
    with Sandbox(url) as db:
        db.sql("DELETE FROM lab.points WHERE t < %s", (FED_UNTIL - 1000) * trimmed)
        ncc.create_stream(db, "default", SHORT_HORIZON, table="lab.points")  # as a script of that time would again
        write_rows(url, tracker_rows().filter(pl.col("timestamp") >= FED_UNTIL))
        assert ncc.run(db, final=True).replayed == 0
        # The release had put off every use of the id that was under way, and so missed one before it pruned.
        missed = int(revision == "0002")
        found = Counter(db.fates().values())
        assert (found["in_trajectory"], found["too_late"]) == (17 - missed, missed * (not trimmed))
        assert db.value("SELECT sum(points) FROM ncc.trajectory_summaries") == (16 - missed) * 11 + 301
        assert names(db)[-2:] == ["slow", "8#3"]
        assert (checkup(db).table["behind_look_back"], checkup(db).table["refused"]) == (0, 0)
        assert verify(db, "default").problems == []


def test_what_the_first_release_stored_reads_as_it_did_and_a_kill_in_mid_upgrade_loses_nothing(url):
    points = (
        "SELECT stream, trajectory_id, timestamp, x, y, vx, speed, ax, filled"
        " FROM ncc.trajectory_points ORDER BY 1, 2, 3"
    )
    summaries = (
        "SELECT trajectory_id, points, mean_speed, residual, length FROM ncc.trajectory_summaries ORDER BY stream, 1"
    )
    with psycopg.connect(url) as connection:
        connection.execute(gzip.decompress((DUMPS / "0001.sql.gz").read_bytes()))
    with Sandbox(url) as db, ThreadPoolExecutor(1) as pool:
        before = db.sql(points), db.sql(summaries)
        with psycopg.connect(url) as reader:
            reader.execute("LOCK TABLE ncc.batches IN ACCESS SHARE MODE")  # one of the last tables to change
            upgrading = pool.submit(db.status)
            blocked = "SELECT pg_terminate_backend(pid) FROM pg_stat_activity WHERE %s = ANY (pg_blocking_pids(pid))"
            wait_until(lambda: db.sql(blocked, reader.info.backend_pid))
            with pytest.raises(ncc.NccError):
                upgrading.result()
        assert db.value("SELECT version_num FROM ncc.version") == "0001"
        assert db.results().points.height == sum(row[0] == "default" for row in before[0])
        assert (db.sql(points), db.sql(summaries)) == before
