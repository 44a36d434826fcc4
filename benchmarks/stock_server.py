"""Users' queries on Debian's PostgreSQL 15, whose default settings compile a query that looks costly (JIT)."""

import re
import statistics
import subprocess
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path

import polars as pl
import psycopg
from psycopg.conninfo import make_conninfo

import ncc_pipeline as ncc
from benchmarks.databases import execute, run_ncc
from benchmarks.measuring import Row, require, seconds_of
from benchmarks.workloads import START, USUAL
from ncc_pipeline.evaluation.scenes import simulate
from ncc_pipeline.store import schema

_ROOT = Path(__file__).parent.parent
_FEWEST_TURNS, _LEAST_SECONDS = 5, 0.5
_ONE_TRAJECTORY = "SELECT * FROM ncc.trajectory_points WHERE stream = '{}' AND trajectory_id = '{}'"
_POSITIONS = "SELECT * FROM ncc.positions_at('{}', to_timestamp({}))"
_SUMS = "SELECT count(*), avg(x), avg(y), avg(vx) FROM "


def jit(cache: Path) -> Iterator[Row]:
    """Each query in the state of the database in which JIT slows it most."""
    small = _recipes() | {
        "One trajectory's points": _ONE_TRAJECTORY.format("demo", "e0000000"),
        "`positions_at`, on a pixels stream": _POSITIONS.format("video", START + 70),
    }
    timings: dict[str, list[tuple[float, float]]] = {}
    with _server() as server:
        for analysed in (False, True):
            url = _new_database(server, f"analysed_{analysed}".lower())
            _add_small_streams(url, cache)
            _measure(url, small, timings, analysed=analysed)
            run_ncc(url, "load", *USUAL.files(cache))
            run_ncc(url, "run", "--final")
            _measure(url, small | _large_queries(url), timings, analysed=analysed)
    for work, pairs in timings.items():
        default, without = max(pairs, key=lambda pair: pair[0] / pair[1])
        yield Row(
            f"JIT: {work}", f"{default * 1e3:,.1f} ms", f"off, {without * 1e3:,.1f} ms", f"{default / without:.2f} ×"
        )


def _recipes() -> dict[str, str]:
    sections = re.findall(r"(?ms)^## (.*?)\n(.*?)(?=^## |\Z)", (_ROOT / "docs" / "sql.md").read_text())
    blocks = {title: re.search(r"(?s)```sql\n((?:SELECT|WITH)\b.*?)```", text) for title, text in sections}
    return {title: block[1] for title, block in blocks.items() if block}


def _large_queries(url: str) -> dict[str, str]:
    [first] = execute(url, "SELECT min(trajectory_id) FROM ncc.trajectories WHERE stream = 'default'")
    return {
        "One trajectory's points, in the large stream": _ONE_TRAJECTORY.format("default", first),
        "`positions_at`, in the large stream": _POSITIONS.format("default", START + 1000),
        "`points_between` for a minute, in the large stream": (
            f"{_SUMS} ncc.points_between('default', to_timestamp({START + 1000}), to_timestamp({START + 1060}))"
        ),
        "A scan of the large stream's points": f"{_SUMS} ncc.trajectory_points WHERE stream = 'default'",
    }


@contextmanager
def _server() -> Iterator[str]:
    """The script stops its server when the command ends, which is when its input is closed."""
    command = [str(_ROOT / ".ci" / "with-postgresql-15"), "sh", "-c", 'echo "$NCC_TEST_DATABASE_URL"; cat']
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True) as process:
        assert process.stdout
        url = process.stdout.readline().strip()
        require(bool(url), "Debian's postgresql-15 is installed")
        require(execute(url, "SELECT pg_jit_available()")[0], "the server has JIT")
        yield url


def _new_database(server: str, name: str) -> str:
    """One whose tables have no statistics until it is asked for them."""
    execute(server, f"CREATE DATABASE {name}")
    url = make_conninfo(server, dbname=name)
    run_ncc(url, "db", "upgrade")
    for table in schema.metadata.tables:
        execute(url, f"ALTER TABLE {table} SET (autovacuum_enabled = false)")
    return url


def _add_small_streams(url: str, cache: Path) -> None:
    cache.mkdir(parents=True, exist_ok=True)
    for scene in ("highway", "roundabout"):
        run_ncc(url, "demo", "--scene", scene, "--output", cache / "demo.html")
    # The demo's traffic as boxes in a video, whose results are stored as points and not as splines.
    boxes = simulate(seed=0).points.select("fragment_id", "timestamp", "x", pl.col("y") * 10, "length", "width")
    database = ncc.Database(url)
    ncc.create_stream(database, "video", ncc.Settings(preset="pixels"))
    ncc.load(database, boxes, "video")
    ncc.run(database, "video", final=True)


def _measure(
    url: str, queries: dict[str, str], timings: dict[str, list[tuple[float, float]]], *, analysed: bool
) -> None:
    if analysed:
        execute(url, "ANALYZE")
    with psycopg.connect(url, autocommit=True, prepare_threshold=None) as session:
        for work, query in queries.items():
            require(bool(session.execute(query).rowcount), f"{work!r} gives rows")
            timings.setdefault(work, []).append(_seconds_with_and_without(session, query))


def _seconds_with_and_without(session: psycopg.Connection[tuple[object, ...]], query: str) -> tuple[float, float]:
    """In turns and in one session, so that a change in the machine's speed touches both alike."""
    default: list[float] = []
    without: list[float] = []
    while len(default) < _FEWEST_TURNS or sum(default) < _LEAST_SECONDS:
        for setting, readings in (("off", without), ("DEFAULT", default)):
            session.execute(f"SET jit = {setting}")
            readings.append(seconds_of(partial(session.execute, query)))
    return statistics.median(default), statistics.median(without)
