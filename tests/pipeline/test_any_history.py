"""Whatever happens to a stream, in whatever order, it ends as one clean run would leave it."""

import contextlib

import polars as pl
import psycopg
import pytest
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, invariant, precondition, rule

import ncc_pipeline as ncc
from ncc_pipeline.operations.administration import drop_stream
from ncc_pipeline.pipeline.jobs import associate
from tests.support import INSERT, PRESETS, START, InjectedError, crash_after, explore, rows_of, site

GROW = (
    " ON CONFLICT (fragment_id, stream) DO UPDATE"
    " SET (timestamps, x, y) = (excluded.timestamps, excluded.x, excluded.y)"
)
TIMES = st.integers(0, 300).map(lambda seconds: START + seconds)
BATCH_SIZES = st.sampled_from([11, 30, 1000])
END_SESSIONS = """
    SELECT pg_terminate_backend(pid, 10000) FROM pg_stat_activity
    WHERE datname = current_database() AND application_name = 'ncc'
"""


class History(RuleBasedStateMachine):
    def __init__(self, db, preset):
        super().__init__()
        self.db, (self.points, self.settings) = db, site(preset, repair_window=100)
        self.unsent, self.committed, self.open = rows_of(self.points), [], []
        self.deleted, self.begun = [], set()
        ncc.create_stream(db, "default", self.settings)

    def take(self, random, count):
        start = random.choice([0, random.randrange(len(self.unsent))])
        stretch = slice(start, start + count, random.choice([1, 2]))
        rows = self.unsent[stretch]
        del self.unsent[stretch]
        return rows

    def send(self, connection, rows):
        connection.cursor().executemany(INSERT + GROW, [("default", *row) for row in rows])

    @precondition(lambda self: self.unsent)
    @rule(random=st.randoms(), count=st.integers(1, 80))
    def insert(self, random, count):
        rows = self.take(random, count)
        self.send(self.db.session, rows)
        self.committed += rows

    @precondition(lambda self: self.unsent and len(self.open) < 3)
    @rule(random=st.randoms())
    def begin_slow_insert(self, random):
        self.open.append((psycopg.connect(self.db.conninfo), self.take(random, 6)))
        self.send(*self.open[-1])

    @precondition(lambda self: self.open)
    @rule(commit=st.booleans())
    def end_slow_insert(self, commit):
        connection, rows = self.open.pop(0)
        if commit:
            connection.commit()
        connection.close()
        (self.committed if commit else self.unsent).extend(rows)

    @precondition(lambda self: self.committed)
    @rule(random=st.randoms(), for_good=st.booleans())
    def delete(self, random, for_good):
        row = self.committed.pop(random.randrange(len(self.committed)))
        self.db.sql("DELETE FROM ncc.fragments WHERE fragment_id = %s", row[0])
        self.begun.discard(row[0])
        (self.deleted if for_good else self.unsent).append(row)

    @precondition(lambda self: self.unsent)
    @rule(random=st.randoms())
    def insert_a_beginning(self, random):
        name, *arrays = random.choice(self.unsent)
        if name not in self.begun:
            self.db.sql(INSERT, "default", name, *(array[: max(2, len(array) // 2)] for array in arrays))
            self.begun.add(name)

    @rule(until=st.none() | TIMES, final=st.booleans(), size=BATCH_SIZES)
    def run(self, until, final, size):
        ncc.run(self.db, until=until, final=final, batch_size=size)

    @rule(size=BATCH_SIZES)
    def associate_only(self, size):
        associate(self.db, "default", batch_size=size)

    @rule(start=TIMES, seconds=st.integers(0, 100), size=BATCH_SIZES)
    def backfill(self, start, seconds, size):
        ncc.backfill(self.db, start=start, end=start + seconds, batch_size=size)

    @rule(job=st.sampled_from([ncc.run, ncc.backfill]), steps=st.integers(1, 5), disconnect=st.booleans())
    def fail_midway(self, job, steps, disconnect):
        crash = crash_after(steps)

        def progress(*report):
            try:
                crash(*report)
            except InjectedError:
                if not disconnect:
                    raise
                self.db.sql(END_SESSIONS)

        with contextlib.suppress(ncc.NccError if disconnect else InjectedError):
            job(self.db, batch_size=11, progress=progress)

    @rule(age=st.integers(0, 2))
    def corrupt_a_checkpoint(self, age):
        self.db.sql(
            "UPDATE ncc.checkpoints SET state = 'rot' WHERE cursor_timestamp ="
            " (SELECT cursor_timestamp FROM ncc.checkpoints ORDER BY 1 DESC OFFSET %s LIMIT 1)",
            age,
        )

    @invariant()
    def every_fragment_has_one_fate(self):
        found = self.db.sql("SELECT fragment_id FROM ncc.fragment_fates")
        assert sorted(name for (name,) in found) == sorted({row[0] for row in self.committed} | self.begun)

    def teardown(self):
        try:
            while self.open:
                self.end_slow_insert(commit=True)
            self.send(self.db.session, self.unsent)
            ncc.run(self.db, final=True)
            if command := self.db.status()["backfill"]:
                ncc.backfill(self.db, start=command.split()[-3], end=command.split()[-1])
            self.db.sql("DELETE FROM ncc.checkpoints WHERE state = 'rot'")  # those that no run had need of
            kept = self.points.filter(~pl.col("fragment_id").is_in([row[0] for row in self.deleted]))
            self.db.assert_equals_clean_run(kept, settings=self.settings)
        finally:
            drop_stream(self.db, "default")


@pytest.mark.parametrize("preset", PRESETS)
def test_any_history_ends_equal_to_one_clean_run(db, preset):
    explore(lambda: History(db, preset), histories=12 if preset == "highway" else 5)
