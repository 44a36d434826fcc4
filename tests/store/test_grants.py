"""Rights that were enough under a release still are, and a role without them gets an error."""

from contextlib import ExitStack

import psycopg
import pytest

import ncc_pipeline as ncc
from ncc_pipeline.operations.administration import stream_names
from tests.store.roles import role_with
from tests.support import START, line

VIEWS = ("trajectory_points", "trajectory_summaries", "trajectory_fragments", "trajectory_changes", "fragment_fates")
USAGE = "USAGE ON SCHEMA ncc"
FIRST_COLUMNS = (
    "stream, trajectory_id, timestamp, time, x, y, vx, vy, speed, ax, ay, filled, length, width, provisional"
)
BETWEEN = f"ncc.points_between('default', to_timestamp({START + 70}), to_timestamp({START + 72}))"
AT = f"ncc.positions_at('default', to_timestamp({START + 70}))"


def rows(db, source, columns="*"):
    return db.sql(f"SELECT * FROM (SELECT {columns} FROM {source}) r ORDER BY r")


def columns_of(db, source):
    return ", ".join(column.name for column in db.session.execute(f"SELECT * FROM {source} LIMIT 0").description)


@pytest.mark.parametrize("revision", ["0001", "0002"])
def test_users_views_and_grants_work_after_an_upgrade(superuser, revision):
    with superuser(revision=revision) as db, ExitStack() as sessions:

        def reader(*rights):
            return sessions.enter_context(role_with(db, *rights))

        db.sql("ALTER DEFAULT PRIVILEGES REVOKE EXECUTE ON FUNCTIONS FROM PUBLIC")
        reads = []
        for view in VIEWS:
            columns, ours = columns_of(db, f"ncc.{view}"), f"ncc.{view}"
            author = reader(USAGE, f"SELECT ON {ours}", "CREATE ON SCHEMA public")
            author.sql(f"CREATE VIEW public.own_{view} AS SELECT * FROM {ours}")
            author.sql(f"CREATE MATERIALIZED VIEW public.kept_{view} AS SELECT * FROM {ours}")
            reads += [
                (who, source, selected, rows(db, ours, selected))
                for who, source, selected in (
                    (author, f"public.kept_{view}", columns),
                    (reader(f"SELECT ON public.own_{view}"), f"public.own_{view}", columns),
                    (reader(USAGE, f"SELECT ON public.own_{view}"), f"public.own_{view}", columns),
                    (reader(USAGE, f"SELECT (trajectory_id) ON {ours}"), ours, "trajectory_id"),
                )
            ]
        stream_names(db)
        for view in VIEWS:
            db.sql(f"REFRESH MATERIALIZED VIEW public.kept_{view}")
        for who, source, selected, before in reads:
            assert rows(who, source, selected) == before != [], source


@pytest.mark.parametrize(
    ("revision", "rights", "sources"),
    [
        (
            "0001",
            [
                f"SELECT ({FIRST_COLUMNS}) ON ncc.trajectory_points",
                "SELECT (stream, trajectory_id, period) ON ncc.trajectories",
            ],
            [BETWEEN],
        ),
        ("0001", ["SELECT ON ncc.trajectory_points, ncc.trajectories"], [BETWEEN]),
        ("0002", ["SELECT ON ncc.trajectory_points, ncc.trajectories"], [BETWEEN, AT]),
    ],
    ids=["0001-columns", "0001-tables", "0002-tables"],
)
def test_the_grants_that_were_enough_for_the_functions_still_are(superuser, revision, rights, sources):
    with superuser(revision=revision) as db, role_with(db, USAGE, *rights) as reader:
        db.sql("ALTER DEFAULT PRIVILEGES REVOKE EXECUTE ON FUNCTIONS FROM PUBLIC")
        columns = {source: columns_of(reader, source) for source in sources}
        before = [rows(reader, *each) for each in columns.items()]
        stream_names(db)
        assert all(before)
        assert [rows(reader, *each) for each in columns.items()] == before


@pytest.mark.parametrize(
    "rights",
    [[], ["SELECT ON ncc.trajectories"], ["SELECT ON ncc.trajectories", "SELECT (x, y) ON ncc.trajectory_points"]],
    ids=["none", "trajectories", "two columns"],
)
def test_a_role_without_the_right_gets_an_error_whether_or_not_there_are_points(superuser, rights):
    with superuser(revision="0002") as db, role_with(db, USAGE, *rights) as reader:
        stream_names(db)
        for source in ("ncc.trajectory_points", BETWEEN, AT):
            for query in (
                f"SELECT * FROM {source}",
                f"SELECT * FROM {source.replace('default', 'absent')}",
                f"SELECT count(vx) FROM ncc.trajectories LEFT JOIN {source} USING (trajectory_id)",
            ):
                with pytest.raises(psycopg.errors.InsufficientPrivilege):
                    reader.sql(query)
        assert reader.value("SELECT count(*) FROM ncc.readable_pieces") == 0


def test_the_functions_give_no_column_that_was_left_out_of_a_grant(superuser):
    rights = ("SELECT ON ncc.trajectories", f"SELECT ({FIRST_COLUMNS}, latitude) ON ncc.trajectory_points")
    with superuser() as db, role_with(db, USAGE, *rights) as reader:
        ncc.create_stream(db, "default", ncc.Settings(crs="EPSG:32633"))
        db.insert(line("a", 60, 80, speed=5, x0=500_000, y=5e6))
        ncc.run(db, final=True)
        for source, counts in (
            (BETWEEN, "count(latitude), count(longitude), count(heading)"),
            (AT, "count(latitude), count(longitude)"),
            ("ncc.readable_pieces", "count(latitudes), count(longitudes), count(headings)"),
        ):
            [(granted, *withheld)] = rows(db, source, counts)
            assert min(granted, *withheld) > 0
            assert rows(reader, source, counts) == [(granted, *[0] * len(withheld))]
