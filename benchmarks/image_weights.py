"""Fit the image model's weights to ground truth: `python -m benchmarks.image_weights DATA` prints them."""

import sys
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy.optimize import linear_sum_assignment, minimize
from scipy.special import expit, log_expit

from benchmarks.videos import VideoSet, video_sets
from ncc_pipeline import Settings
from ncc_pipeline.engine.models.image import link, summary, weights
from ncc_pipeline.engine.models.image.weights import Terms
from ncc_pipeline.engine.models.interface import LINK
from ncc_pipeline.engine.models.pairs import Pairs
from ncc_pipeline.engine.models.presets import model_of
from ncc_pipeline.engine.preparation.stages import prepare
from ncc_pipeline.engine.reconstruction import boxes
from ncc_pipeline.formats.reading import ReadOptions, open_source
from ncc_pipeline.fragments import LENGTH, SCORE, Array, T, X
from ncc_pipeline.operations.inputs import read_file

Weights = dict[str, dict[str, float]]

_NOBODY = -1
_RIDGE = 1.0


class Examples(NamedTuple):
    terms: Terms
    truth: Array  # from 0 to 1
    worth: Array


def _overlaps(one: Array, other: Array) -> Array:
    """Intersection over union of boxes as [x, y, breadth, height], each of the one with each of the other."""
    one, other = one[:, :, None], other[:, None]
    sides = np.minimum(one[:2] + one[2:] / 2, other[:2] + other[2:] / 2) - np.maximum(
        one[:2] - one[2:] / 2, other[:2] - other[2:] / 2
    )
    shared = np.maximum(sides, 0).prod(axis=0)
    return np.asarray(shared / (one[2] * one[3] + other[2] * other[3] - shared))


class _Truth:
    def __init__(self, sequence: Path, rate: float) -> None:
        rows = np.loadtxt(sequence / "gt.txt", delimiter=",", ndmin=2)
        self.rows, self.rate = rows[rows[:, 6] != 0].T, rate
        self.rows[2:4] += self.rows[4:6] / 2

    def objects(self, points: Array) -> Array:
        """The object that each box shows."""
        frames, found = np.rint(points[T] * self.rate), np.full(points.shape[1], _NOBODY)
        for frame in np.unique(frames):
            own, real = np.flatnonzero(frames == frame), self.rows[:, self.rows[0] == frame]
            overlaps = _overlaps(points[X:SCORE, own], real[2:6])
            for box, match in zip(*linear_sum_assignment(-overlaps * (overlaps >= 0.4))):
                found[own[box]] = real[1, match] if overlaps[box, match] >= 0.4 else _NOBODY
        return found

    def share_filled_rightly(self, before: Array, after: Array, shown: int) -> tuple[float, int]:
        frames = np.arange(round(before[T] * self.rate) + 1, round(after[T] * self.rate))
        real = self.rows[:, (self.rows[1] == shown) & np.isin(self.rows[0], frames)]
        line = before[X:SCORE, None] + (after - before)[X:SCORE, None] * (real[0] / self.rate - before[T]) / (
            after[T] - before[T]
        )
        return float((np.diag(_overlaps(line, real[2:6])) >= 0.5).sum() / len(frames)), len(frames)


def examples_of(sequence: Path) -> dict[str, Examples]:
    source = open_source(sequence / "tracks.txt", ReadOptions())
    settings = Settings(**source.settings_with({}))
    fragments = prepare(read_file(source, settings)[0].in_order().copied(), settings)[0].copied()
    summaries, truth = model_of(settings).summarise(fragments), _Truth(sequence, settings.sample_rate or 1.0)
    outlines, shown = summaries.outlines, truth.objects(fragments.points)
    own = [shown[start:stop] for start, stop in fragments.spans]
    real = np.array([np.mean(each != _NOBODY) for each in own])
    owner = np.array(
        [np.bincount(each[each >= 0]).argmax() if share >= 0.3 else _NOBODY for each, share in zip(own, real)]
    )

    earlier, later = np.triu_indices(len(own), 1)
    pairs = Pairs(earlier, later, outlines["first"][later] - outlines["last"][earlier], np.full(len(later), LINK))
    pricing = link.Pricing(summaries, settings)
    ordered = (outlines["first"][later] > outlines["first"][earlier]) & (
        outlines["last"][later] > outlines["last"][earlier]
    )
    pairs = pricing.within_reach(
        pairs.where(ordered & (pairs.gap >= -link.BRIEF_OVERLAP) & (pairs.gap <= settings.max_gap))
    )
    same = (owner[pairs.earlier] == owner[pairs.later]) & (owner[pairs.later] != _NOBODY)
    # It matters little whether two false tracks are linked, and more the longer the shorter track is.
    worth = np.where((owner[pairs.earlier] == _NOBODY) & (owner[pairs.later] == _NOBODY), 0.1, 1.0)
    worth *= np.sqrt(np.minimum(np.minimum(outlines["count"][pairs.earlier], outlines["count"][pairs.later]), 100) / 20)

    sizes, holes, rights = summary.with_sizes(fragments, settings)[LENGTH:], [], []
    for members in [
        *np.flatnonzero(owner == _NOBODY)[:, None],
        *(np.flatnonzero(owner == each) for each in set(owner) - {_NOBODY}),
    ]:
        spans = [slice(*span) for span in fragments.spans[members]]
        seen = boxes.merged(
            [np.concatenate([fragments.points[:, span], sizes[:, span], shown[None, span]]) for span in spans]
        )
        seconds = np.diff(seen[T])
        before = np.flatnonzero((seconds > 1.5 / truth.rate) & (seconds < 2 * settings.max_gap))
        holes.append(boxes.hole_terms(seen, seen[SCORE + 1 : SCORE + 3], before))
        rights += [truth.share_filled_rightly(seen[:, at], seen[:, at + 1], seen[-1, at]) for at in before]
    shares, counts = np.array(rights).reshape(-1, 2).T
    return {
        "LINK": Examples(pricing.terms(pairs), same.astype(float), worth),
        "FILL": Examples(
            {name: np.concatenate([each[name] for each in holes]) for name in holes[0]}, shares, np.sqrt(counts)
        ),
        "FALSE_TRACK": Examples(summary.false_terms(outlines), 1 - real, np.ones(len(real))),
    }


def examples_by_set(sets: Sequence[VideoSet]) -> dict[str, list[dict[str, Examples]]]:
    return {videos.name: [examples_of(sequence) for sequence in videos.sequences] for videos in sets}


def fitted(sets: Sequence[list[dict[str, Examples]]]) -> Weights:
    """By logistic regression. A set counts by the root of its size, so that no tracker has the last word."""
    found = {}
    for judgement, first in sets[0][0].items():
        parts = [[sequence[judgement] for sequence in videos] for videos in sets]
        table = np.concatenate([np.array(list(each.terms.values())).T for part in parts for each in part])
        truth = np.concatenate([each.truth for part in parts for each in part])
        sizes = np.array([sum(each.worth @ each.truth for each in part) + 20 for part in parts])
        worth = np.concatenate(
            [each.worth * np.sqrt(sizes.mean() / size) for part, size in zip(parts, sizes) for each in part]
        )

        def misfit(
            trial: Array, table: Array = table, truth: Array = truth, worth: Array = worth
        ) -> tuple[float, Array]:
            odds = table @ trial
            likelihood = worth @ (truth * log_expit(odds) + (1 - truth) * log_expit(-odds))
            return _RIDGE * trial @ trial / 2 - likelihood, _RIDGE * trial + (worth * (expit(odds) - truth)) @ table

        best = minimize(misfit, np.zeros(table.shape[1]), jac=True, method="L-BFGS-B").x
        found[judgement] = dict(zip(first.terms, best.round(2).tolist()))
    return found


@contextmanager
def using(trial: Mapping[str, object]) -> Iterator[None]:
    shipped = {name: getattr(weights, name) for name in trial}
    vars(weights).update(trial)
    try:
        yield
    finally:
        vars(weights).update(shipped)


if __name__ == "__main__":
    for name, values in fitted(list(examples_by_set(video_sets(Path(sys.argv[1]))).values())).items():
        print(f"{name} = {values}")
