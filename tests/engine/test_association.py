from datetime import datetime

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal

from ncc_pipeline import NccError, Settings, stitch
from ncc_pipeline.engine.association import checkpoint
from ncc_pipeline.engine.association.batches import advance
from ncc_pipeline.engine.association.window import Window
from ncc_pipeline.engine.models.presets import model_of
from ncc_pipeline.fragments import Fragments
from ncc_pipeline.parameters.common import METRES_PER_FOOT
from tests.support import SHORT_HORIZON, chains, line, site, traffic


def linked(*fragments, settings=None, **options):
    return chains(stitch(pl.concat(fragments, how="diagonal"), settings, **options).links)


@pytest.mark.parametrize("speed", [60, -60, 0])
@pytest.mark.parametrize("rate", [2, 10, 30])
@pytest.mark.parametrize("second_starts", [3, 5, 8], ids=["overlap", "shared instant", "gap"])
def test_two_pieces_of_one_vehicle_are_linked(speed, rate, second_starts):
    motion = {"speed": speed, "rate": rate, "x0": 316_800}
    beside = line("other lane", second_starts, 12, y=18, **motion)
    assert linked(line("a", 0, 5, **motion), line("b", second_starts, 12, **motion), beside) == [
        ["a", "b"],
        ["other lane"],
    ]


def test_opposite_directions_are_never_linked():
    assert linked(line("a", 0, 5, speed=10), line("b", 5.5, 10, speed=-10, x0=105)) == [["a"], ["b"]]


def test_nine_simultaneous_fragments_give_nine_trajectories():
    assert len(linked(*(line(f"f{lane}", 0, 5, y=12.0 * lane) for lane in range(9)))) == 9


@pytest.mark.parametrize(("max_gap", "expected"), [(3.9, [["a"], ["b"]]), (4.1, [["a", "b"]])])
def test_no_link_spans_more_than_max_gap(max_gap, expected):
    assert linked(line("a", 0, 5), line("b", 9, 14), settings=Settings(max_gap=max_gap)) == expected


def test_size_decides_between_equally_placed_successors():
    def sized(name, start, length, x0):
        return line(name, start, start + 5, x0=x0).with_columns(length=length)

    assert ["a", "truck"] in linked(sized("a", 0, 60.0, 0), sized("car", 10, 15.0, -10), sized("truck", 10, 60.0, 20))


def test_a_duplicate_joins_its_original_and_gives_up_the_predecessor():
    fragments = [line("before", 0, 5), line("inner", 6.5, 9), line("outer", 6, 12), line("after", 13, 18)]
    links = stitch(pl.concat(fragments)).links
    assert links.select("fragment_id", "trajectory_id", "position", "predecessor_id", "duplicate_of").rows() == [
        ("before", "before", 0, None, None),
        ("inner", "before", 1, None, "outer"),
        ("outer", "before", 1, "before", None),
        ("after", "before", 2, "outer", None),
    ]


def test_brief_unsteady_impossible_or_doubted_fragments_are_excluded():
    jitter = line("jitter", 0, 0.6, y=30).with_columns(pl.col("x") + pl.Series([1, -1, 1, -1, 1, -1, 1]))
    doubted = line("doubted", 0, 1, y=42).with_columns(confidence=0.01)
    assert linked(line("real", 0, 1), jitter, line("rocket", 0, 2, speed=900, y=18), doubted) == [["real"]]


def test_a_rival_lowers_the_confidence():
    def confidence(*others):
        return stitch(pl.concat([line("a", 0, 5), line("b", 10, 15), *others])).links["confidence"].min()

    assert confidence(line("rival", 10, 15, x0=-20)) < 0.9 < 0.99 < confidence()


def test_metres_give_the_same_links_as_feet():
    points = traffic().points
    metric = stitch(points.with_columns(pl.col("x", "y") * METRES_PER_FOOT), Settings(units="metres"))
    feet = stitch(points)
    assert_frame_equal(metric.links, feet.links, abs_tol=2e-3)
    assert np.allclose(metric.points["x"], feet.points["x"] * METRES_PER_FOOT, rtol=0, atol=0.01)


@pytest.mark.parametrize(
    "settings", [Settings(), SHORT_HORIZON, Settings(horizon=8), Settings(timeout=5), "plane", "pixels"]
)
@pytest.mark.parametrize("size", [1, 7, 100])
def test_batches_and_checkpoints_change_neither_decisions_nor_state(settings, size):
    points, settings = site(settings) if isinstance(settings, str) else (traffic(30, 200).points, settings)

    def associate(size):
        fragments = Fragments.from_points(points, boxes=settings.preset == "pixels").in_order()
        state, decisions = checkpoint.to_bytes(Window.empty(model_of(settings))), []
        for table in fragments.table.iter_slices(size):
            result = advance(checkpoint.from_bytes(state, model_of(settings)), fragments.with_table(table), settings)
            state = checkpoint.to_bytes(result.window)
            decisions += [result.decisions, result.revisions]
        return state, pl.concat(decisions).unique("fragment_id", keep="last").sort("fragment_id")

    (state, decisions), (whole_state, whole_decisions) = associate(size), associate(10**6)
    assert_frame_equal(decisions, whole_decisions, check_exact=True)
    assert state == whole_state


def test_the_papers_timeout_loses_a_long_successor_that_the_horizon_keeps():
    fragments = [line("a", 0, 5, speed=20), line("long", 6, 30, speed=20)]
    assert linked(*fragments) == [["a", "long"]]
    assert linked(*fragments, settings=Settings(timeout=5)) == [["a"], ["long"]]


def test_too_many_live_fragments_are_refused():
    with pytest.raises(NccError, match="max_live_fragments"):
        linked(*(line(f"f{lane}", 0, 5, y=12.0 * lane) for lane in range(4)), settings=Settings(max_live_fragments=3))


class TestOwnLinkCost:
    fragments = (line("a", 0, 5), line("straight on", 6, 10), line("next lane", 6, 10, y=18))

    def test_an_expression_replaces_the_built_in_cost(self):
        def prefer_sideways(pairs):
            return -(pl.col("later_y") - pl.col("earlier_y")).abs()

        assert ["a", "next lane"] in linked(*self.fragments, link_cost=prefer_sideways)

    def test_an_infinite_cost_forbids_the_link(self):
        assert len(linked(*self.fragments, link_cost=lambda pairs: np.full(pairs.height, np.inf))) == 3

    def test_a_wrong_number_of_costs_is_refused(self):
        with pytest.raises(NccError, match="returned 1 values for 2 pairs"):
            linked(*self.fragments, link_cost=lambda pairs: [0.0])

    def test_settings_name_an_installed_entry_point(self, tmp_path, monkeypatch):
        (tmp_path / "own_costs.py").write_text("def never(pairs):\n    return pairs['cost'] + 1000\n")
        (tmp_path / "own-1.dist-info").mkdir()
        (tmp_path / "own-1.dist-info/entry_points.txt").write_text("[ncc_pipeline.link_costs]\nnever = own_costs:never")
        with pytest.raises(NccError, match="no installed package offers"):
            linked(*self.fragments, settings=Settings(link_cost="never"))
        monkeypatch.syspath_prepend(tmp_path)
        assert len(linked(*self.fragments, settings=Settings(link_cost="never"))) == 3


def test_an_empty_frame_gives_empty_results():
    result = stitch(line("a", 0, 1).clear())
    assert (result.links.height, result.trajectories.height, result.points.height) == (0, 0, 0)


def test_datetimes_and_integer_ids_are_accepted():
    times = [datetime(2024, 1, 1, 0, 0, second) for second in range(3)]
    result = stitch(pl.DataFrame({"fragment_id": 9007199254740993, "timestamp": times, "x": [0, 50, 100], "y": 6}))
    assert result.points.row(0)[:2] == ("9007199254740993", 1704067200.0)


@pytest.mark.parametrize(
    ("frame", "message"),
    [
        (line("a", 0, 1).drop("y"), "no column for y"),
        (line("a", 0, 1).cast({"x": pl.String}), "x holds String"),
        (line(None, 0, 1), "11 rows have no fragment_id"),
    ],
)
def test_a_bad_frame_is_refused_with_the_cause(frame, message):
    with pytest.raises(NccError, match=message):
        stitch(frame)


def test_in_memory_a_long_fragment_keeps_its_predecessor_unless_the_user_set_the_horizon(caplog):
    others = [line(f"o{start}", start, start + 5, x0=-60 * start, y=42) for start in range(0, 300, 20)]
    fragments = [line("a", 0, 5, speed=3), line("b", 7, 300, speed=3), *others]
    assert ["a", "b"] in linked(*fragments)
    assert not caplog.text
    assert ["a", "b"] not in linked(*fragments, settings=Settings(horizon=180))
    assert "lost to the horizon" in caplog.text


def test_motorcycles_abreast_stay_apart():
    riders = [
        line(name, 0, 8, speed=12, y=y, rate=2).with_columns(length=2.0, width=0.7)
        for name, y in (("a", 1), ("b", 2.3))
    ]
    assert linked(*riders, settings=Settings(units="metres")) == [["a"], ["b"]]


def test_the_link_bonus_links_more_readily_and_excludes_no_more():
    fragments = [line("a", 0, 3), line("b", 4, 7, x0=100), line("alone", 0, 2, y=66)]
    assert linked(*fragments) == [["a"], ["alone"], ["b"]]
    assert linked(*fragments, settings=Settings(link_bonus=8)) == [["a", "b"], ["alone"]]
