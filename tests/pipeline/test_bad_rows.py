"""Rows as plain SQL can write them. Each is followed by a good one, which it must not hold up."""

import time
from math import inf, nan

import polars as pl
import pytest

import ncc_pipeline as ncc
from tests.support import INSERT, START, line

TIMES, X, Y = [START + step for step in range(4)], [0.0, 60.0, 120.0, 180.0], [6.0] * 4


def but(values, place, value):
    return [*values[:place], value, *values[place + 1 :]]


CASES = {
    "NaN": (TIMES, but(X, 1, nan), Y, "in_trajectory", "unusable points dropped: 1"),
    "infinity": (but(TIMES, 3, inf), X, but(Y, 1, -inf), "in_trajectory", "unusable points dropped: 2"),
    "NULL elements": (but(TIMES, 1, None), but(X, 2, None), Y, "in_trajectory", "unusable points dropped: 2"),
    "sentinel": (but(TIMES, 0, -1.0), X, Y, "in_trajectory", "unusable points dropped: 1"),
    "unsorted": (TIMES[::-1], X[::-1], Y, "in_trajectory", "points sorted by time"),
    "repeated": (but(TIMES, 2, TIMES[1]), but(X, 2, 61.0), Y, "in_trajectory", "repeated timestamps merged: 1"),
    "two places": (but(TIMES, 2, TIMES[1]), X, Y, "rejected", "in two places"),
    "unequal": (TIMES, X[:3], Y, "rejected", "differ in length"),
    "empty": ([], [], [], "rejected", "empty"),
    "two dimensions": ([TIMES[:2], TIMES[2:]], X, Y, "rejected", "more than one dimension"),
    "one point": (TIMES[:1], X[:1], Y[:1], "rejected", "only one usable point"),
    "no time": ([-1.0, nan], X[:2], Y[:2], "rejected", "no point has a usable time"),
    "no position": (TIMES, [nan] * 4, Y, "rejected", "no point has a usable time and position"),
    "milliseconds": (but(TIMES, 3, TIMES[3] * 1000), X, Y, "rejected", "milliseconds"),
    "future": (but(TIMES, 3, time.time() + 1e7), X, Y, "rejected", "in the future"),
    "hole": (but(TIMES, 0, 5.0), X, Y, "rejected", "between two of its points"),
}


def test_each_is_repaired_or_set_aside_with_its_reason(db):
    for name, (times, x, y, *_) in CASES.items():
        db.sql(INSERT, name, "bad", times, x, y)
        db.insert(line("good", 20, 25, y=30), name)
    for name, (*_, fate, note) in CASES.items():
        ncc.run(db, name)
        links = db.results(name).links
        assert dict(links.select("fragment_id", "fate").rows()) == {"bad": fate, "good": "in_trajectory"}, name
        assert note in links.filter(fragment_id="bad")["note"].item()
        assert db.value("SELECT clock FROM ncc.streams WHERE name = %s", name) == START + 25
        assert db.status(name)["repaired"] == (fate != "rejected")
        assert db.results(name).points["x"].is_finite().all()


def test_a_lone_fragment_months_ahead_waits_and_does_not_drag_the_clock(db):
    db.insert(pl.concat([line("a", 0, 5), line("stray", 1e7, 1e7 + 5, speed=0)]))
    ncc.run(db)
    db.insert(line("b", 6, 10))
    assert ncc.run(db).replayed == 0
    assert db.fates() == {"a": "in_trajectory", "b": "in_trajectory", "stray": "waiting"}
    ncc.run(db, final=True)
    assert db.fates()["stray"] == "in_trajectory"


def test_a_fragment_longer_than_max_fragment_duration_is_kept_and_counted_against_the_certificate(db):
    db.insert(pl.concat([line("a", 0, 5, speed=2), line("long", 6, 400, speed=2)]))
    ncc.run(db)
    assert set(db.fates().values()) == {"in_trajectory"}
    assert db.status()["certificate"]["exceptions"] == 1


def test_more_than_a_million_points_are_set_aside(db):
    db.sql("""
        INSERT INTO ncc.fragments (fragment_id, timestamps, x, y)
        SELECT 'huge', points, points, points FROM array_fill(1.0::float8, ARRAY[1000001]) points
    """)
    assert db.sql("SELECT fate, note FROM ncc.fragment_fates") == [("rejected", "more than 1,000,000 points")]


def test_too_many_live_fragments_stop_the_run_until_the_limit_is_raised(db):
    ncc.create_stream(db, "default", ncc.Settings(max_live_fragments=2))
    db.insert(pl.concat(line(f"f{lane}", 0, 5, y=12 * lane) for lane in range(3)))
    with pytest.raises(ncc.NccError, match="max_live_fragments"):
        ncc.run(db, batch_size=1)
    assert db.status()["last_run"]["status"] == "failed"
    ncc.create_stream(db, "default")
    assert ncc.run(db).fragments == 1
