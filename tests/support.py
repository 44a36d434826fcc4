"""Scenes to feed the pipeline, and a user's view of its database."""

import os
import pwd
import sys
import time
from contextlib import contextmanager
from dataclasses import replace
from functools import cache
from pathlib import Path

import hypothesis
import numpy as np
import polars as pl
import psycopg
from hypothesis.stateful import run_state_machine_as_test
from polars.testing import assert_frame_equal

import ncc_pipeline as ncc
from ncc_pipeline.analysis.scoring import read_results
from ncc_pipeline.analysis.verification import verify
from ncc_pipeline.evaluation.highway_simulator import Road
from ncc_pipeline.evaluation.roundabout_simulator import Roundabout, simulate_roundabout
from ncc_pipeline.evaluation.scenes import ROUGH, simulate
from ncc_pipeline.operations import retention
from ncc_pipeline.operations.status import status

ROOT = Path(__file__).parent.parent
NCC = str(Path(sys.executable).with_name("ncc"))
START = 1.7e9
PRESETS = ("highway", "plane", "pixels")
INSERT = "INSERT INTO ncc.fragments (stream, fragment_id, timestamps, x, y) VALUES (%s, %s, %s, %s, %s)"
SHORT_HORIZON = ncc.Settings(max_gap=10, max_fragment_duration=30)


@cache
def traffic(vehicles=60, seconds=300, seed=1):
    """Queues seen by rough cameras, for longer than the default horizon."""
    road = Road(vehicles=vehicles, seconds=seconds, lanes=2, stopped_share=0.3)
    return simulate(road, replace(ROUGH, rate=5, sizes=False), seed=seed, start=START)


@cache
def junction(vehicles=30, seconds=200, seed=1):
    return simulate_roundabout(Roundabout(vehicles, seconds, rate=5), seed=seed, start=START)


@cache
def walkers(people=24, seconds=200, seed=1):
    """Points in an image, at 5 frames a second, with a new id after each short hole."""
    random, parts = np.random.default_rng(seed), []
    for person in range(people):
        frames = random.integers(5 * seconds) + np.arange(random.integers(60, 140))
        x, y = random.uniform(300, 900, (2, 1)) + random.normal(0, 6, (2, 1)) * np.arange(len(frames))
        cuts = np.cumsum(random.random(len(frames)) < 0.04)
        noise = random.normal(0, 1.5, (2, len(frames)))
        points = pl.DataFrame({"cut": cuts, "timestamp": START + frames / 5, "x": x + noise[0], "y": y + noise[1]})
        named = points.filter(pl.int_range(pl.len()).over("cut") >= 2)
        parts.append(named.select(pl.format(f"p{person}-{{}}", "cut").alias("fragment_id"), "timestamp", "x", "y"))
    return pl.concat(parts)


@cache
def site(preset, **limits):
    """Bare points that suit a preset, and settings under which they outlast the horizon."""
    limits = {"preset": preset, "max_gap": 10, "max_fragment_duration": 30, **limits}
    if preset == "plane":
        points = junction().points.select("fragment_id", "timestamp", "x", "y")
        return points, ncc.calibrate(points, ncc.Settings(**limits))
    if preset == "pixels":
        return walkers(), ncc.Settings(**limits | {"max_gap": 3, "sample_rate": 5})
    return traffic(24, 200).points, ncc.Settings(**limits)


def line(name, start, stop, *, speed=60.0, x0=0.0, y=6.0, rate=10):
    """A fragment of a vehicle that passes `x0` at START. Times are seconds after that."""
    seconds = np.arange(round(start * rate), round(stop * rate) + 1) / rate
    return pl.DataFrame({"fragment_id": name, "timestamp": START + seconds, "x": x0 + speed * seconds, "y": float(y)})


def rows_of(points):
    """(id, timestamps, x, y) per fragment, in stream order."""
    grouped = points.group_by("fragment_id").agg("timestamp", "x", "y")
    return grouped.sort(pl.col("timestamp").list.max(), "fragment_id").rows()


def ending(points, after=-np.inf, until=np.inf):
    """The fragments that end in this period, in seconds since START."""
    last = pl.col("timestamp").max().over("fragment_id") - START
    return points.filter(last > after, last <= until)


def chains(links):
    groups = links.drop_nulls("trajectory_id").group_by("trajectory_id").agg("fragment_id")
    return sorted(groups["fragment_id"].to_list())


def assert_same(one, other):
    """Links and points to the bit. The summaries are added up by PostgreSQL in one case and Polars in the other."""
    for part, key in (("links", "fragment_id"), ("points", ["trajectory_id", "timestamp"])):
        # Only `stitch` repeats the classes on the points.
        frames = (getattr(each, part).drop("object_class", strict=False).sort(key) for each in (one, other))
        assert_frame_equal(*frames, check_exact=True)
    assert dict(one.classes.rows()) == dict(other.classes.rows())
    assert_frame_equal(
        one.trajectories.sort("trajectory_id"), other.trajectories.sort("trajectory_id"), rel_tol=1e-13, abs_tol=1e-9
    )


def apply_retention(db, stream="default"):
    for source, before, results in retention.due(db, stream):
        retention.prune(db, source, before, results=results)


def explore(machine, histories):
    """The same histories on every run. NCC_TEST_HISTORIES asks for so many others."""
    wider = int(os.environ.get("NCC_TEST_HISTORIES", 0))
    budget = hypothesis.settings(
        max_examples=wider or histories,
        stateful_step_count=25,
        deadline=None,
        derandomize=not wider,
        database=None,
        phases=[hypothesis.Phase.generate],
        suppress_health_check=list(hypothesis.HealthCheck),
    )
    run_state_machine_as_test(machine, settings=budget)


def wait_until(condition, seconds=120):
    deadline = time.monotonic() + seconds
    while not (result := condition()):
        assert time.monotonic() < deadline, "waited in vain"
        time.sleep(0.01)
    return result


def as_ordinary_user(folder):
    """The prefix of a command that runs without root, as the owner of this folder."""
    if os.geteuid() != 0:
        return []
    user = pwd.getpwnam("daemon")
    os.chown(folder, user.pw_uid, user.pw_gid)
    # Python itself may be installed in root's home.
    reading = ["--securebits=+no_setuid_fixup", "--inh-caps=+dac_read_search", "--ambient-caps=+dac_read_search"]
    return ["setpriv", f"--reuid={user.pw_uid}", f"--regid={user.pw_gid}", "--clear-groups", *reading]


class InjectedError(Exception):
    """Stands for any failure."""


def crash_after(steps, phase=None):
    """A progress callback that fails at its `steps`-th call."""
    calls = []

    def progress(current, done, total):
        if phase in (None, current):
            calls.append(done)
            if len(calls) >= steps:
                raise InjectedError

    return progress


class Sandbox(ncc.Database):
    """A database, with a plain SQL session on it."""

    def __init__(self, url):
        super().__init__(url)
        self.conninfo = url
        self.session = psycopg.connect(url, autocommit=True)

    def __enter__(self):
        return self

    def __exit__(self, *error):
        self.session.close()

    def sql(self, query, *parameters):
        cursor = self.session.execute(query, parameters or None)
        return cursor.fetchall() if cursor.description is not None else None

    def value(self, query, *parameters):
        [(value,)] = self.sql(query, *parameters)
        return value

    def insert(self, points, stream="default"):
        with self.session.transaction(), self.session.cursor() as cursor:
            cursor.executemany(INSERT, [(stream, *row) for row in rows_of(points)])

    def results(self, stream="default"):
        return read_results(self, stream)[0]

    def status(self, stream="default"):
        return status(self, stream)[0]

    def fates(self, stream="default"):
        return dict(self.sql("SELECT fragment_id, fate FROM ncc.fragment_fates WHERE stream = %s", stream))

    def assert_equals_clean_run(self, points, stream="default", settings=None):
        assert_same(self.results(stream), ncc.stitch(points, settings))
        found = verify(self, stream)
        assert [problem for problem in found.problems if not (found.exceptions and "optimum" in problem)] == []

    @contextmanager
    def blocking_checkpoint(self, stream, last_row):
        """Make the batch that ends with this fragment hang with its results written but not committed.

        Yields a function that says whether it has come that far.
        """
        if stream not in dict(self.sql("SELECT name, 1 FROM ncc.streams")):
            ncc.create_stream(self, stream)
        with psycopg.connect(self.conninfo) as rival:
            place = (stream, max(last_row[1]), last_row[0])
            rival.execute("INSERT INTO ncc.checkpoints VALUES (%s, false, %s, %s, 0, '', '')", place)
            blocked = "SELECT FROM pg_stat_activity WHERE %s = ANY (pg_blocking_pids(pid))"
            yield lambda: bool(self.session.execute(blocked, [rival.info.backend_pid]).rowcount)
            rival.rollback()
