"""The usual way to stitch on the plane: predict at constant velocity, and match by the Hungarian method."""

import numpy as np
import polars as pl
from scipy.optimize import linear_sum_assignment

from ncc_pipeline.engine.models.lines import end_spans, fit_lines
from ncc_pipeline.evaluation.links import score_links
from ncc_pipeline.fragments import Fragments, T

_GATES = (2.0, 4.0, 8.0, 16.0)  # metres
_END_SECONDS, _LONGEST_GAP = 1.2, 10.0


def constant_velocity(points: pl.DataFrame, labels: pl.DataFrame) -> dict[str, float]:
    """The scores at the gate that suits these labels best."""
    fragments = Fragments.from_points(points).in_order()
    heads, tails = (fit_lines(fragments.points, *spans) for spans in end_spans(fragments, _END_SECONDS))
    first, last = fragments.points[T, (fragments.spans - [0, 1]).T]
    elapsed, gap = heads.t - tails.t[:, None], first - last[:, None]
    mean = (tails.slopes[:, :, None] + heads.slopes[:, None]) / 2
    miss = np.hypot(*(heads.values[:, None] - tails.values[:, :, None] - mean * elapsed))
    miss[(gap <= 0) | (gap > _LONGEST_GAP)] = np.inf
    scores = []
    for gate in _GATES:
        chain = np.arange(len(fragments))
        for earlier, later in zip(*linear_sum_assignment(np.minimum(miss - gate, 0))):
            chain[later] = chain[earlier] if miss[earlier, later] < gate else later
        scores.append(score_links(fragments.table.with_columns(trajectory_id=chain), labels))
    return max(scores, key=lambda each: each["whole"])
