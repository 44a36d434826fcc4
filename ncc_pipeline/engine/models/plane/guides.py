"""Points that lead a spline across a gap: along the paths that others took, and with a stop if there was one."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import polars as pl

from ncc_pipeline.engine.models.interface import HEAD, TAIL, Summaries
from ncc_pipeline.engine.models.lines import place, turn_to_x, velocity
from ncc_pipeline.engine.models.plane.motion import squared
from ncc_pipeline.engine.models.plane.paths import SAME_WAY, SLOWEST, STEP
from ncc_pipeline.fragments import Array, Fragments, with_spans

_SHORTEST = 12.0  # metres of a gap; over less, a spline does as well
_ON_THE_PATH = 1.5  # metres
_ALIGNED = np.cos(np.radians(30))
_GUIDE_SECONDS, _LEAST_WAIT = 0.5, 2.0
_CREEPING = 0.5  # m/s
_LONG_WAIT, _GENTLEST = 20.0, 1.0  # seconds; m/s² of braking and starting
_SKIPPED = 8  # points of a path, in a first look for the ends near it
_DETOUR = 1.5  # how much longer a way may be than the ends' speeds would cover
_STEEPEST = 3.0  # times the mean pace; a cubic that starts faster overshoots
_SHARES = np.linspace(0, 1, 41)


class Way(NamedTuple):
    length: float
    places: Array  # at the _SHARES of that


def _way(stretch: Array) -> Way:
    return Way(len(stretch) * STEP, np.interp(_SHARES, np.linspace(0, 1, len(stretch)), stretch))


_STRAIGHT = _way(np.zeros(2, complex))  # once it is moved to meet both ends


def with_guides(
    members: Fragments, summaries: Summaries, paths: Sequence[Array], unit: float, max_gap: float
) -> Fragments:
    """Add points in each gap that paths span or a wait fills. The paths are dense, and in metres.

    `members` are by trajectory, then in stream order.
    """
    outlines, table = summaries.outlines, members.table
    order = np.lexsort((outlines["first"], table["trajectory_id"].rle_id().to_numpy()))
    ranked = table[order].select("trajectory_id", row=order, last=outlines["last"][order])
    latest = (
        pl.when(pl.col("last") == pl.col("last").cum_max()).then("row").forward_fill().shift().over("trajectory_id")
    )
    earlier, later = ranked.select(earlier=latest, later="row").drop_nulls().to_numpy().astype(np.int64).T
    tails, heads = summaries.ends[earlier, TAIL], summaries.ends[later, HEAD]
    gap, chord = outlines["first"][later] - outlines["last"][earlier], np.abs(place(heads) - place(tails))
    onwards = turn_to_x(place(heads) - place(tails))
    speeds = np.maximum([(velocity(ends) * onwards).real for ends in (tails, heads)], 0.0)
    waits = _moving_seconds(chord, speeds) < gap - _LEAST_WAIT
    wanted = (gap > 2 * _GUIDE_SECONDS) & (gap <= max_gap) & (waits | (chord > _SHORTEST) & (chord > SLOWEST * gap / 2))
    earlier, later, tails, heads, waits = (each[wanted] for each in (earlier, later, tails, heads, waits))
    ways: list[list[Way]] = [[] for _ in earlier]
    for path in filter(len, paths):
        start = _joins(path, tails)
        begun = np.flatnonzero(start >= 0)
        stop, stretches = _joins(path, heads[begun]), dict[tuple[int, int], Way]()
        for index, first, last in zip(begun.tolist(), start[begun].tolist(), stop.tolist()):
            if last > first:
                stretches[first, last] = stretches.get((first, last)) or _way(path[first : last + 1])
                ways[index].append(stretches[first, last])
    rows, guides = [], []
    for index, own in enumerate(ways):
        bounds = outlines["last"][earlier[index]], outlines["first"][later[index]]
        own = own or [_STRAIGHT] * bool(waits[index])
        if (guide := _guide(own, tails[index], heads[index], bounds)) is not None:
            rows.append(later[index])
            guides.append(guide * np.array([[1], [unit], [unit]]))
    if not guides:
        return members
    extra = table[rows].with_columns(
        count=pl.Series([guide.shape[1] for guide in guides]), guides_until=outlines["first"][rows]
    )
    observed = members.with_table(table.with_columns(guides_until=pl.lit(None, pl.Float64)))
    extra = with_spans(extra).select(observed.table.columns).with_columns(pl.col("fragment_id") + "\0")
    return Fragments.concatenated([observed, Fragments(extra, np.concatenate(guides, axis=1))])


def _joins(path: Array, ends: Array) -> Array:
    """The place on the path where each end is, going its way; or -1."""
    coarse = np.append(path[::_SKIPPED], path[-1])
    near = np.flatnonzero(squared(place(ends)[:, None] - coarse).min(axis=1) < (_ON_THE_PATH + _SKIPPED * STEP) ** 2)
    apart = np.abs(place(ends[near])[:, None] - path)
    nearest = apart.argmin(axis=1)
    way = np.gradient(path)[nearest] if len(path) > 1 else nearest * 0j
    going = velocity(ends[near]) + ends["bearing"][near]
    aligned = (way * going.conj()).real > _ALIGNED * np.abs(way * going)
    found = np.full(len(ends), -1)
    found[near] = np.where((apart.min(axis=1) < _ON_THE_PATH) & aligned, nearest, -1)
    return found


def _guide(ways: list[Way], tail: np.void, head: np.void, bounds: tuple[float, float]) -> Array | None:
    """Times and places along the mean of the ways, moved to meet both ends, at a pace that changes smoothly."""
    start, stop, elapsed = complex(tail["x"], tail["y"]), complex(head["x"], head["y"]), head["t"] - tail["t"]
    speeds = np.hypot([tail["vx"], head["vx"]], [tail["vy"], head["vy"]])
    longest = elapsed * (speeds.max() + SLOWEST) * _DETOUR
    even = np.array([way.places for way in ways if way.length < longest])
    if not len(even):
        return None
    even += (start - even[:, :1]) * (1 - _SHARES) + (stop - even[:, -1:]) * _SHARES
    middles = even[:, len(_SHARES) // 2]
    typical = even[np.abs(middles[:, None] - middles).sum(axis=1).argmin()]
    mean = even[np.abs(even - typical).max(axis=1) < 2 * SAME_WAY].mean(axis=0)
    along = np.concatenate([[0], np.cumsum(np.abs(mean[1:] - mean[:-1]))])
    times = np.arange(bounds[0] + _GUIDE_SECONDS, bounds[1] - _GUIDE_SECONDS / 2, _GUIDE_SECONDS)
    places = np.interp(_progress(times - tail["t"], elapsed, along[-1], speeds) * along[-1], along, mean)
    return np.array([times, places.real, places.imag])


def _moving_seconds(distance: Array | float, speeds: Array) -> Array:
    """To cover a distance by braking from the one speed to a stop, and reaching the other at the same rate."""
    squares = (speeds**2).sum(axis=0)
    return np.where(squares > _CREEPING**2, 2 * distance * speeds.sum(axis=0) / np.maximum(squares, 1e-9), np.inf)


def _progress(seconds: Array, elapsed: float, distance: float, speeds: Array) -> Array:
    """The share of the distance that is covered by then: with a stop, if there is time for one."""
    if 0 < (moving := _moving_seconds(distance, speeds)) < elapsed:
        rate = max(speeds.sum() / moving, _GENTLEST * (elapsed > _LONG_WAIT))
        braking, starting = np.maximum(speeds[:, None] - rate * np.array([seconds, elapsed - seconds]), 0.0)
        # In a queue it moves up at times that nothing shows, so an even pace errs least.
        queued = distance - (speeds**2).sum() / (2 * rate)
        moved_up = queued * np.clip((seconds - speeds[0] / rate) / (elapsed - speeds.sum() / rate), 0, 1)
        return np.asarray(((speeds[0] ** 2 - braking**2 + starting**2) / (2 * rate) + moved_up) / distance)
    done, (early, late) = seconds / elapsed, np.minimum(speeds * elapsed / max(distance, 1e-9), _STEEPEST)
    return np.asarray(done * (1 - done) * ((1 - done) * early - done * late) + done**2 * (3 - 2 * done))
