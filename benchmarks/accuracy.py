"""Accuracy, with and without calibration: `python -m benchmarks.accuracy DATA [PART...]`.

DATA holds `scenes/`, `video/` and `files/`, as docs/accuracy.md describes. Without it only simulated scenes are scored.
"""

import logging
import sys
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
import polars as pl

from benchmarks import image_weights, videos
from benchmarks.baseline import constant_velocity
from benchmarks.damage import damaged, looks_of
from benchmarks.tables import print_markdown
from ncc_pipeline import OnlineSolver, Settings, Stitched, calibrate, stitch
from ncc_pipeline.evaluation.highway_simulator import Road
from ncc_pipeline.evaluation.links import score_confidence, score_links
from ncc_pipeline.evaluation.plausibility import plausibility
from ncc_pipeline.evaluation.positions import correctly_linked, position_errors, straight_lines
from ncc_pipeline.evaluation.roundabout_simulator import simulate_roundabout
from ncc_pipeline.evaluation.scenes import JAM, QUEUES, ROUGH, simulate
from ncc_pipeline.formats.reading import ReadOptions, open_source, read_labels
from ncc_pipeline.operations.inputs import read_file

Scores = dict[str, float]

_SIMULATED = {
    "simulated free flow": (Road(vehicles=300, seconds=200), ROUGH, 1),
    "simulated queues, westbound, 25 Hz": (QUEUES, replace(ROUGH, rate=25, mask=(900, 1100)), -1),
    "simulated queues, twice the noise, 5 Hz": (QUEUES, replace(ROUGH, rate=5, noise=2), 1),
    "simulated jam, no sizes": (JAM, replace(ROUGH, sizes=False), 1),
}
_HIGHWAYS = ("free-flow", "us101", "stop-and-go", "i24-snow", "us101-noisy", "us101-cameras")
_PLANES = ("crossroads", "roundabout", "campus", "crosswalks", "crowd", "us101-map")
_MUSSP_OPTIMUM = -122451.550
_TRUE_TO = 0.3  # metres


class Labelled(NamedTuple):
    name: str
    points: pl.DataFrame
    labels: pl.DataFrame
    truth: pl.DataFrame | None


def score(result: Stitched, points: pl.DataFrame, labels: pl.DataFrame, truth: pl.DataFrame | None) -> Scores:
    scores = (
        score_links(result.links, labels) | score_confidence(result.links, labels) | plausibility(result, Settings())
    )
    if truth is not None:
        owners = correctly_linked(result.links, labels)
        straight = position_errors(straight_lines(points, result.links), truth, owners)
        scores |= position_errors(result.points, truth, owners) | {
            "straight": straight["x_rmse"],
            "straight_2d": straight["rmse"],
        }
    return scores


def labelled(data: Path, names: Sequence[str]) -> Iterator[Labelled]:
    for folder in (data / "scenes" / name for name in names if (data / "scenes" / name).is_dir()):
        if (folder / "fragments.json").exists():
            fragments = read_file(open_source(folder / "fragments.json", ReadOptions()), Settings())[0]
            attributes = fragments.table.select("fragment_id", "length", "width", "direction", "confidence")
            points = fragments.to_points().join(attributes, on="fragment_id")
        else:
            points = pl.read_parquet(folder / "fragments.parquet").cast({"fragment_id": pl.String})
        truth = (
            folder.with_name("us101") / "truth.parquet" if folder.name.startswith("us101") else folder / "truth.parquet"
        )
        known = pl.read_parquet(truth).cast({"object_id": pl.String}) if truth.exists() and "x" in points else None
        yield Labelled(folder.name, points, read_labels(folder / "labels.csv"), known)


def _links(scores: Scores) -> str:
    return f"{scores['link_f1']:.3f} / {scores['whole']:.3f}"


def _figures(scores: Scores, *names: str) -> list[str]:
    return [f"{scores[name]:.2f}" if name in scores else "" for name in names]


def highways(data: Path) -> None:
    scenes, rows, cameras = list(labelled(data, _HIGHWAYS)), [], []
    scenes += [
        each._replace(name=f"{each.name}, no `sensor`", points=each.points.drop("sensor"))
        for each in scenes
        if "sensor" in each.points
    ]
    for seed, (name, (road, rig, direction)) in enumerate(_SIMULATED.items(), 1000):
        scene = simulate(road, rig, seed=seed, direction=direction)
        scenes.append(Labelled(name, scene.points, scene.labels, scene.truth))
    for name, points, labels, truth in scenes:
        learned = calibrate(points)
        plain, calibrated = (score(stitch(points, each), points, labels, truth) for each in (Settings(), learned))
        rows.append(
            [name, _links(plain), _links(calibrated), *_figures(calibrated, "x_rmse", "straight", "confidence_auc")]
        )
        cameras += [
            [name, str(place), f"{each.x:g}", f"{each.y:g}", f"{each.time:g}"]
            for place, each in enumerate(learned.sensors[1:], 2)
        ]
    print_markdown(["Highway", "Defaults", "Calibrated", "x RMSE, ft", "with straight lines", "Confidence AUC"], rows)
    print_markdown(["Errors found", "Camera", "x, ft", "y, ft", "Clock, s"], cameras)


def _untouched(truth: pl.DataFrame) -> float:
    """The share of true tracks that, given as fragments, come through alone and near where they were."""
    points = truth.rename({"object_id": "fragment_id"})
    result = stitch(points, calibrate(points, Settings(units="metres")))
    alone = result.trajectories.filter(fragments=1).select("trajectory_id", object_id="trajectory_id")
    tracks, paths = (
        truth.partition_by("object_id", as_dict=True),
        result.points.partition_by("trajectory_id", as_dict=True),
    )
    errors = [position_errors(paths[name,], tracks[name,], alone)["rmse"] for name in alone["object_id"]]
    return sum(error <= _TRUE_TO for error in errors) / len(tracks)


def _damaged_anew(points: pl.DataFrame, labels: pl.DataFrame, truth: pl.DataFrame) -> float:
    """The mean of whole, with dropouts as frequent as the scene's and with rarer ones."""
    noise, wholes = calibrate(points, Settings(units="metres")).position_noise, []
    for seed, seconds in enumerate((10, 25)):
        broken, owners = damaged(truth, looks_of(points, labels), noise=noise, seconds_per_dropout=seconds, seed=seed)
        wholes.append(score_links(stitch(broken, calibrate(broken, Settings(units="metres"))).links, owners)["whole"])
    return float(np.mean(wholes))


def planes(data: Path) -> None:
    simulated, rows = simulate_roundabout(seed=1000), []
    for name, points, labels, truth in (
        *labelled(data, _PLANES),
        Labelled("simulated roundabout", simulated.points, simulated.labels, simulated.truth),
    ):
        learned = calibrate(points, Settings(units="metres") if "x" in points else None)
        plain, calibrated = (
            score(stitch(points, each), points, labels, truth) for each in (Settings(preset="plane"), learned)
        )
        baseline, *wholes = "", "", ""
        if truth is not None:
            baseline = _links(constant_velocity(points, labels))
            wholes = [f"{_untouched(truth):.3f}", f"{_damaged_anew(points, labels, truth):.3f}"]
        errors = _figures(calibrated, "rmse", "straight_2d")
        rows.append([name, baseline, _links(plain), _links(calibrated), *errors, *wholes])
    scores = ["Constant velocity", "Defaults", "Calibrated", "RMSE, m", "with straight lines"]
    print_markdown(["Plane", *scores, "True tracks kept", "Damaged anew"], rows)


def video(data: Path) -> None:
    """For the last two columns, the weights are fitted and the eagerness is chosen on the other sets."""
    if not (sets := videos.video_sets(data)):
        return
    examples, eagerness = image_weights.examples_by_set(sets), (0.75, 1.5, 2.25)
    given = np.array([[each.score(write) for write in (videos.unchanged, videos.filled)] for each in sets])
    shipped = np.array([[each.score(videos.stitched(calibrate=learn)) for learn in (False, True)] for each in sets])
    trials = np.zeros((len(sets), len(eagerness), 2))
    for place, each in enumerate(sets):
        weights = image_weights.fitted([own for name, own in examples.items() if name != each.name])
        for trial, value in enumerate(eagerness):
            with image_weights.using(weights | {"EAGERNESS": value}):
                trials[place, trial] = [each.score(videos.stitched(calibrate=learn)) for learn in (False, True)]
    left_out = [trials[place, np.delete(trials, place, 0).sum(axis=(0, 2)).argmax()] for place in range(len(sets))]
    scores = np.hstack([given, shipped, left_out])
    rows = [[each.name, *(f"{value:.2f}" for value in row)] for each, row in zip(sets, scores)]
    gains = (scores[:, 2:] - given.max(axis=1, keepdims=True)).mean(axis=0)
    header = ["HOTA", "Input", "Filled", "Defaults", "Calibrated", "Defaults, left out", "Calibrated, left out"]
    print_markdown(header, [*rows, ["Mean gain", "", "", *(f"{gain:+.2f}" for gain in gains)]])


def mussp(path: Path) -> str:
    """Lines are `a tail head cost`. Node 1 is the source, the last the sink, and detection k is 2k and 2k + 1."""
    lines = (line.split() for line in path.read_text().splitlines() if line.startswith("a "))
    arcs = {(int(tail), int(head)): float(cost) for _, tail, head, cost in lines}
    sink = max(head for _, head in arcs)
    links: dict[int, dict[int, float]] = {pre: {} for pre in range(2, sink, 2)}
    for (tail, head), cost in arcs.items():
        if tail > 1 and tail % 2 and head != sink:
            links[head][tail - 1] = cost
    solver = OnlineSolver()
    for pre, earlier in links.items():
        solver.add(
            pre, earlier, enter_cost=arcs[1, pre], inclusion_cost=arcs[pre, pre + 1], exit_cost=arcs[pre + 1, sink]
        )
    return f"{solver.cost:.3f}, with {len(solver.trajectories())} trajectories; OR-Tools finds {_MUSSP_OPTIMUM:.3f}"


def solver(data: Path) -> None:
    if (path := data / "files/mussp-seq07.txt").exists():
        print_markdown(["Graph", "Optimum"], [[path.stem, mussp(path)]])


_PARTS: dict[str, Callable[[Path], None]] = {part.__name__: part for part in (highways, planes, video, solver)}

if __name__ == "__main__":
    logging.disable(logging.WARNING)  # the defaults are meant to misfit some of these
    folder = Path(sys.argv[1])
    if not (folder / "scenes").is_dir():
        print(f"{folder} has no labelled scenes; name their folder with DATA=", file=sys.stderr)
    for part in sys.argv[2:] or _PARTS:
        _PARTS[part](folder)
