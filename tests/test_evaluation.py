import polars as pl
import pytest

from ncc_pipeline import Settings, stitch
from ncc_pipeline.evaluation.links import score_confidence, score_links
from ncc_pipeline.evaluation.plausibility import plausibility
from ncc_pipeline.evaluation.positions import identity_scores, position_errors
from ncc_pipeline.evaluation.scenes import simulate
from tests.support import line

LABELS = pl.DataFrame({"fragment_id": list("abcdefg"), "object_id": ["1", "1", "1", "2", "3", "3", None]})
LINKS = pl.DataFrame(
    {
        "fragment_id": list("abcdefg"),
        "trajectory_id": ["a", "a", "c", "c", "e", "e", None],
        "predecessor_id": [None, "a", None, "c", None, "e", None],
        "confidence": [None, 0.9, None, 0.6, None, 0.5, None],
        "last_timestamp": range(7),
    }
)


def test_link_scores_of_a_case_small_enough_to_count():
    assert score_links(LINKS, LABELS) == pytest.approx(
        {
            "objects": 3,
            "trajectories": 3,
            "fragments_per_object": 1 / 3,
            "switches_per_object": 1 / 3,
            "link_precision": 2 / 3,
            "link_recall": 2 / 3,
            "link_f1": 2 / 3,
            "whole": 1 / 3,
        }
    )
    assert score_confidence(LINKS, LABELS) == {"wrong_links": 1, "confidence_auc": 0.5}


def test_position_and_identity_scores_of_a_shifted_half():
    truth = line("1", 0, 9.9).rename({"fragment_id": "object_id"})
    points = stitch(line("a", 0, 4.9, x0=3)).points
    owners = pl.DataFrame({"trajectory_id": ["a"], "object_id": ["1"]})
    assert position_errors(points, truth, owners) == pytest.approx(
        {"x_rmse": 3, "y_rmse": 0, "x_rmse_observed": 3, "rmse": 3}, abs=1e-3
    )
    assert identity_scores(points, truth, 8) == pytest.approx(
        {"idf1": 2 / 3, "mota": 0.5, "matched_distance": 3}, abs=1e-3
    )


def test_plausibility_counts_vehicles_that_drive_through_each_other():
    result = stitch(pl.concat([line("slow", 0, 10, speed=50, x0=50), line("fast", 0, 10), line("beside", 0, 10, y=18)]))
    scores = plausibility(result, Settings())
    assert (scores["overlapping_pairs"], scores["top_speed"]) == (1, pytest.approx(60, abs=0.01))


def test_the_simulator_is_seeded_and_changes_lanes():
    scene = simulate(seed=3)
    assert scene.points.equals(simulate(seed=3).points)
    sideways = scene.truth.group_by("object_id").agg(pl.col("y").max() - pl.col("y").min())["y"]
    assert (sideways > 10).sum() >= 10
