"""Floors a little under what the default settings reach on seeded scenes."""

from dataclasses import replace

import pytest

from benchmarks.accuracy import score
from ncc_pipeline import stitch
from ncc_pipeline.evaluation.highway_simulator import Road
from ncc_pipeline.evaluation.links import score_links
from ncc_pipeline.evaluation.scenes import JAM, QUEUES, ROUGH, simulate


@pytest.mark.parametrize("seed", [11, 12])
def test_the_papers_set_up_comes_out_whole(seed):
    scene = simulate(seed=seed)
    scores = score_links(stitch(scene.points).links, scene.labels)
    assert (scores["trajectories"], scores["whole"]) == (137, 1)


@pytest.mark.parametrize(
    ("road", "cameras", "direction", "link_f1", "whole"),
    [
        (Road(), ROUGH, 1, 0.995, 0.97),
        (replace(QUEUES, vehicles=150, seconds=120), replace(ROUGH, rate=25, mask=(900, 1100)), -1, 0.99, 0.92),
        (replace(JAM, vehicles=200, seconds=130), replace(ROUGH, sizes=False), 1, 0.975, 0.8),
    ],
    ids=["free flow", "westbound queues", "jam"],
)
def test_rough_cameras(road, cameras, direction, link_f1, whole):
    scene = simulate(road, cameras, seed=21, direction=direction)
    scores = score(stitch(scene.points), scene.points, scene.labels, scene.truth)
    assert scores["link_f1"] >= link_f1
    assert scores["whole"] >= whole
    assert scores["x_rmse"] <= 0.75 * scores["straight"]
    assert scores["top_acceleration"] <= 10
    assert scores["reversing_trajectories"] == 0
