import gzip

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
from tests.store.dump_database import DUMPS
from tests.support import Sandbox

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
