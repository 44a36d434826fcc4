"""Accuracy with the default settings: `python -m benchmarks.accuracy DATA`.

DATA holds `scenes/` and `files/`, as docs/accuracy.md describes. Without it only simulated scenes are scored.
"""

import sys
import tempfile
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import polars as pl

from benchmarks.mot import COMBINED, hota
from benchmarks.tables import print_markdown
from ncc_pipeline import OnlineSolver, Settings, Stitched, stitch
from ncc_pipeline.analysis.scoring import evaluate
from ncc_pipeline.evaluation.highway_simulator import Road
from ncc_pipeline.evaluation.positions import correctly_linked, position_errors, straight_lines
from ncc_pipeline.evaluation.scenes import JAM, QUEUES, ROUGH, simulate
from ncc_pipeline.formats.reading import ReadOptions, read_labels
from ncc_pipeline.formats.writing import write_trajectories
from ncc_pipeline.operations.files import stitch_file

Scores = dict[str, float]
Target = tuple[str, bool]

_SIMULATED = {
    "simulated free flow": (Road(vehicles=300, seconds=200), ROUGH, 1),
    "simulated queues, westbound, 25 Hz": (QUEUES, replace(ROUGH, rate=25, mask=(900, 1100)), -1),
    "simulated queues, twice the noise, 5 Hz": (QUEUES, replace(ROUGH, rate=5, noise=2), 1),
    "simulated jam, no sizes": (JAM, replace(ROUGH, sizes=False), 1),
}
_COLUMNS = {
    "Link F1": "link_f1",
    "Whole": "whole",
    "Trajectories": "trajectories",
    "Objects": "objects",
    "x RMSE": "x_rmse",
    "where observed": "x_rmse_observed",
    "with straight lines": "straight",
    "IDF1": "idf1",
    "Wrong links": "wrong_links",
    "Confidence AUC": "confidence_auc",
}
_MUSSP_OPTIMUM = -122451.550


def score(result: Stitched, points: pl.DataFrame | None, labels: pl.DataFrame, truth: pl.DataFrame | None) -> Scores:
    scores = evaluate(result, Settings(), labels, truth)
    if points is not None and truth is not None:
        owners = correctly_linked(result.links, labels)
        scores["straight"] = position_errors(straight_lines(points, result.links), truth, owners)["x_rmse"]
    return scores


def labelled_scenes(scenes: Path) -> Iterator[tuple[str, Scores]]:
    for name in ("free-flow", "us101", "stop-and-go"):
        points, truth = (pl.read_parquet(scenes / name / f"{part}.parquet") for part in ("fragments", "truth"))
        truth = truth.cast({"object_id": pl.String})
        yield name, score(stitch(points), points, read_labels(scenes / name / "labels.csv"), truth)
    result, _, _ = stitch_file(scenes / "i24-snow/fragments.json", ReadOptions(), {})
    yield "i24-snow", score(result, None, read_labels(scenes / "i24-snow/labels.csv"), None)


def simulated_scenes() -> Iterator[tuple[str, Scores]]:
    for seed, (name, (road, cameras, direction)) in enumerate(_SIMULATED.items(), 1000):
        scene = simulate(road, cameras, seed=seed, direction=direction)
        yield name, score(stitch(scene.points), scene.points, scene.labels, scene.truth)


def highway_targets(scores: dict[str, Scores]) -> list[Target]:
    free, real, queue, snow = (scores[name] for name in ("free-flow", "us101", "stop-and-go", "i24-snow"))
    broken = snow["unfitted_trajectories"] + snow["reversing_trajectories"]
    return [
        ("free-flow: link F1 and whole are 1", free["link_f1"] == free["whole"] == 1),
        ("free-flow: positions better than straight lines", free["x_rmse"] < free["straight"]),
        ("us101: link F1 ≥ 0.997, whole ≥ 0.98", real["link_f1"] >= 0.997 and real["whole"] >= 0.98),
        ("us101: x RMSE ≤ 1.15 ft", real["x_rmse"] <= 1.15),
        ("stop-and-go: link F1 ≥ 0.975, whole ≥ 0.80", queue["link_f1"] >= 0.975 and queue["whole"] >= 0.8),
        ("stop-and-go: positions 25% better than straight lines", queue["x_rmse"] <= 0.75 * queue["straight"]),
        (
            "i24-snow: link F1 ≥ 0.975, 95 to 107 trajectories",
            snow["link_f1"] >= 0.975 and 95 <= snow["trajectories"] <= 107,
        ),
        ("i24-snow: within the limits", snow["top_acceleration"] <= 10 and not broken),
    ]


def pedestrians(sequences: list[Path]) -> list[Target]:
    before = hota({sequence: sequence / "tracks.txt" for sequence in sequences})
    with tempfile.TemporaryDirectory() as folder:
        outputs = {sequence: Path(folder) / f"{sequence.name}.txt" for sequence in sequences}
        for sequence, output in outputs.items():
            result, settings, _ = stitch_file(sequence / "tracks.txt", ReadOptions(), {})
            write_trajectories([result], output, settings.sample_rate)
        after = hota(outputs)
    rows = [["all four" if name == COMBINED else name, f"{before[name]:.2f}", f"{after[name]:.2f}"] for name in after]
    print_markdown(["MOT17", "HOTA of the input", "HOTA stitched"], rows)
    return [
        ("mot17: HOTA ≥ 72.0, no sequence worse", after[COMBINED] >= 72 and all(after[n] >= before[n] for n in after))
    ]


def mussp(path: Path) -> Target:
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
    found = f"{solver.cost:.3f} with {len(solver.trajectories())} trajectories"
    return f"mussp-seq07: the optimum of {_MUSSP_OPTIMUM:.3f} (found {found})", abs(solver.cost - _MUSSP_OPTIMUM) < 1e-3


def main(data: Path) -> None:
    have_data = (data / "scenes").is_dir()
    scores = dict(labelled_scenes(data / "scenes") if have_data else ()) | dict(simulated_scenes())
    rows = [
        [name, *(f"{row[key]:.4g}" if key in row else "" for key in _COLUMNS.values())] for name, row in scores.items()
    ]
    print_markdown(["Scene", *_COLUMNS], rows)
    if not have_data:
        print(f"{data} has no labelled scenes; name their folder with DATA=", file=sys.stderr)
        return
    targets = [
        *highway_targets(scores),
        *pedestrians(sorted(path.parent for path in data.glob("scenes/mot17/*/tracks.txt"))),
        mussp(data / "files/mussp-seq07.txt"),
    ]
    print_markdown(["Target", "Met"], [[target, "yes" if met else "**no**"] for target, met in targets])


if __name__ == "__main__":
    main(Path(sys.argv[1]))
