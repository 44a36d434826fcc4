"""The camera's own motion: what all boxes share."""

from typing import NamedTuple

import numpy as np

from ncc_pipeline.engine.models.interface import HEAD, TAIL, Summaries
from ncc_pipeline.engine.models.lines import places_at
from ncc_pipeline.engine.models.pairs import Pairs
from ncc_pipeline.fragments import Array, concatenated_ranges

_FEWEST, _MOST = 2, 15  # witnesses
_MOST_ASKED = 20 * _MOST  # fragments, as many were not seen throughout
_SLOPE_SECONDS = 0.3


class Jolts(NamedTuple):
    miss: Array
    change: Array


def jolts(summaries: Summaries, pairs: Pairs, oldest: Array) -> Jolts:
    """Per pair: by how many pixels other boxes missed their own steady course over its gap, and changed their velocity.

    The witnesses are the fragments that were seen throughout, and that ended before the later one did.
    """
    outlines, ends = summaries.outlines, summaries.ends
    left, came = ends["t"][pairs.earlier, TAIL], ends["t"][pairs.later, HEAD]
    firsts = np.maximum(np.searchsorted(outlines["time"], came), oldest[pairs.later])
    counts = np.clip(pairs.later - firsts, 0, _MOST_ASKED)
    pair, witness = np.repeat(np.arange(len(counts)), counts), concatenated_ranges(firsts, firsts + counts)
    present = (
        (outlines["first"][witness] <= left[pair])
        & (outlines["last"][witness] >= came[pair])
        & (witness != pairs.earlier[pair])
    )
    pair, witness = pair[present], witness[present]
    rank = np.arange(len(pair)) - np.searchsorted(pair, pair)
    pair, witness, rank = (each[rank < _MOST] for each in (pair, witness, rank))

    def state(times: Array) -> tuple[Array, Array]:
        early, late = (
            places_at(summaries, witness, times[pair] + shift) for shift in (-_SLOPE_SECONDS, _SLOPE_SECONDS)
        )
        return (early + late) / 2, (late - early) / (2 * _SLOPE_SECONDS)

    (start, before), (stop, after), seen = state(left), state(came), np.bincount(pair, minlength=len(counts))

    def shared(values: Array) -> Array:
        table = np.full((2, len(counts), _MOST), np.inf)
        table[:, pair, rank] = values.real, values.imag
        table, rows = np.sort(table, axis=2), np.arange(len(counts))
        x, y = np.where(seen >= _FEWEST, table[:, rows, (seen - 1) // 2] / 2 + table[:, rows, seen // 2] / 2, 0.0)
        return np.asarray(x + 1j * y)

    return Jolts(miss=shared(stop - start - (came - left)[pair] * (before + after) / 2), change=shared(after - before))
