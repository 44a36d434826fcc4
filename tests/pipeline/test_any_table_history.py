"""Whatever happens to a user's table and its streams, in whatever order, no row is lost without a word."""

import contextlib
import math

import polars as pl
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, invariant, precondition, rule
from polars.testing import assert_frame_equal

import ncc_pipeline as ncc
from ncc_pipeline.analysis.verification import verify
from ncc_pipeline.operations import retention
from ncc_pipeline.operations.administration import drop_stream, feed_paused_streams, set_paused, streams_with_work
from ncc_pipeline.operations.defining import TableChanges, change_stream
from ncc_pipeline.pipeline.table import intake
from tests.support import START, InjectedError, apply_retention, crash_after, explore, line, traffic
from tests.user_table import checkup, during, fed, later

SHIFT = 900  # seconds after which the tracker starts its ids again
SETTINGS = ncc.Settings(max_gap=10, max_fragment_duration=130, repair_window=300)
STREAMS = st.sampled_from(["default", "reader"])


def shifts(count=4):
    """With a slow vehicle whose track pauses, and sizes that only all of a track's rows give the median of."""
    slow = line("slow", 0, 125, speed=3, y=90, rate=2)
    points = pl.concat([traffic(12, 120).points, during(slow, 0, 70), during(slow, 78, 126)])
    points = points.with_columns(length=15 + pl.int_range(pl.len()) % 97 / 100)
    return pl.concat(later(points, shift * SHIFT) for shift in range(count)).sort("timestamp")


def by_their_ends(result):
    """Names go by the order of arrival, so each is replaced by its id and its last time."""
    links = result.links.with_columns(
        key=pl.format("{} {}", pl.col("fragment_id").str.extract("[^#]+", 0), "last_timestamp")
    )
    named = pl.col("^(fragment|trajectory|predecessor)_id$", "^duplicate_of$").replace(
        links["fragment_id"], links["key"]
    )
    frames = (result.links, result.points, result.trajectories.select("trajectory_id", "length", "fragments"))
    return [frame.with_columns(named).sort(pl.all()) for frame in frames]


class TableHistory(RuleBasedStateMachine):
    def __init__(self, db, straight):
        super().__init__()
        self.db, self.straight, self.table = db, straight, fed(db, shifts(), SETTINGS)
        self.unsent, self.delayed, self.wrong, self.streams = shifts(), [], 0, ["default"]

    def due(self, stream):
        return stream if stream in self.streams else "default"

    @precondition(lambda self: self.unsent.height)
    @rule(rows=st.integers(1, 2500), delay=st.booleans(), random=st.randoms())
    def track(self, rows, delay, random):
        batch, self.unsent = self.unsent.head(rows), self.unsent.slice(rows)
        is_delayed = (pl.col("fragment_id") == random.choice(batch["fragment_id"].to_list())) & delay
        self.delayed += [batch.filter(is_delayed)] * delay
        self.table.write(batch.filter(~is_delayed))

    @precondition(lambda self: self.delayed)
    @rule()
    def commit_late(self):
        self.table.write(self.delayed.pop())

    @rule(time=st.sampled_from([None, math.nan, -1.0, 4.07e9]))
    def write_a_wrong_time(self, time):
        self.db.sql(f"INSERT INTO {self.table.name} VALUES ('slow', %s, 0, 0, 15)", time)
        self.wrong += 1

    @rule(stream=STREAMS, final=st.booleans(), trim=st.booleans())
    def run(self, stream, final, trim):
        ncc.run(self.db, self.due(stream), final=final, batch_size=30)
        if trim:
            self.trim()

    @rule()
    def schedule(self):
        feed_paused_streams(self.db)
        for stream in streams_with_work(self.db, 0, skip_busy=True):
            ncc.run(self.db, stream)

    @rule(stream=STREAMS, steps=st.integers(1, 3))
    def fail_midway(self, stream, steps):
        with contextlib.suppress(InjectedError):
            ncc.backfill(self.db, self.due(stream), batch_size=11, progress=crash_after(steps))

    @rule()
    def trim(self):
        self.table.trim_as_advised()

    @rule(by_retention=st.booleans())
    def prune(self, by_retention):
        """As late as it can without settling the time of a row that is yet to come, which would only be reported."""
        while self.delayed:
            self.commit_late()
        self.take_the_advice()
        if by_retention:
            apply_retention(self.db)
        elif self.unsent.height:
            retention.prune(self.db, "default", self.unsent["timestamp"][0] - 500, results=False)

    @precondition(lambda self: len(self.streams) == 1 and not self.db.value("SELECT pruned_before FROM ncc.streams"))
    @rule()
    def add_a_reader(self):
        ncc.create_stream(self.db, "reader", source="default")
        self.streams.append("reader")

    @rule(stream=STREAMS, paused=st.booleans())
    def pause(self, stream, paused):
        set_paused(self.db, self.due(stream), paused)

    @rule(idle=st.sampled_from([0, 5, 90]), look_back=st.sampled_from([0, 60, 400]), age=st.sampled_from([None, 700]))
    def change_settings(self, idle, look_back, age):
        change_stream(self.db, "default", {"retention": age}, TableChanges(idle=idle, look_back=look_back))

    @rule()
    def move_the_table(self):
        self.db.sql(f"ALTER TABLE {self.table.name} RENAME TO {self.table.name.removeprefix('lab.')}_")
        self.table.name += "_"
        change_stream(self.db, "default", {}, TableChanges(self.table.name))

    @invariant()
    def nothing_is_refused(self):
        assert self.db.value("SELECT count(*) FROM ncc.fragments WHERE rejection IS NOT NULL") == 0

    def take_the_advice(self, final=False):
        for stream in self.streams:
            ncc.run(self.db, stream, final=final)
        for stream in self.streams:
            while advice := [each for each in checkup(self.db, stream).problems if "ncc backfill --stream" in each]:
                *_, name, _, start, _, end = advice[0].split()
                ncc.backfill(self.db, name, start=start, end=end)
            ncc.run(self.db, stream, final=final)

    def teardown(self):
        try:
            self.table.write(self.unsent, *self.delayed)
            self.take_the_advice(final=True)
            for stream in self.streams:
                found = checkup(self.db, stream)
                assert (found.problems, found.table["unread"], found.table["refused"]) == ([], 0, 0)
                assert verify(self.db, stream).problems == []
                for ours, straight in zip(by_their_ends(self.db.results(stream)), self.straight):
                    assert_frame_equal(ours, straight, check_exact=True)
            still_there = self.db.value(f"SELECT count(*) FROM {self.table.name} WHERE y = 0 AND x = 0")
            assert found.table["undated"] + found.table["in_future"] == still_there <= self.wrong
        finally:
            for stream in reversed(self.streams):
                drop_stream(self.db, stream)
            self.db.sql("DROP SCHEMA lab CASCADE")


def test_any_history_of_a_table_ends_equal_to_one_straight_run(db, tmp_path, monkeypatch):
    monkeypatch.setattr(intake, "_POINTS_AT_ONCE", 1500)
    shifts().write_parquet(tmp_path / "all.parquet")
    ncc.create_stream(db, "straight", SETTINGS)
    ncc.load(db, tmp_path / "all.parquet", "straight")
    ncc.run(db, "straight", final=True)
    straight = by_their_ends(db.results("straight"))
    assert straight[0]["last_timestamp"].max() > START + 3 * SHIFT
    drop_stream(db, "straight")
    explore(lambda: TableHistory(db, straight), histories=8)
