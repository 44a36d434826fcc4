"""The ways that objects take: learned from what was observed, and used to show the way across gaps."""

from collections.abc import Sequence

import numpy as np
import polars as pl

from ncc_pipeline.engine.calibration.evidence import Evidence, Finding, Findings
from ncc_pipeline.engine.models.interface import HEAD, TAIL, Summaries
from ncc_pipeline.engine.models.lines import place, velocity
from ncc_pipeline.fragments import Array, Fragments, with_spans

_STEP = 0.5  # metres between the points of a path in use
_SHORTEST = 12.0  # metres of a gap; over less, a spline does as well
_SLOWEST = 2.5  # m/s; walkers go where they like
_BENT = 1.0  # metres from a straight line
_SAME_WAY = 1.0  # metres
_ON_THE_PATH = 1.5
_ALIGNED = np.cos(np.radians(30))
_MOST_PATHS, _MOST_TRIED = 80, 1500
_SURE, _LONGEST_SPANNED = 0.9, 18.0  # a confidence, and metres
_GUIDE_SECONDS = 0.5


def _dense(vertices: Array, step: float = _STEP) -> Array:
    """Evenly spaced points on a smooth curve through the vertices."""
    from scipy.interpolate import CubicSpline

    vertices = vertices[np.abs(np.diff(vertices, prepend=np.inf)) > 1e-6]
    if len(vertices) < 2:
        return np.zeros(0, complex)
    along = np.concatenate([[0], np.cumsum(np.abs(np.diff(vertices)))])
    return np.asarray(CubicSpline(along, vertices, bc_type="natural")(np.arange(0, along[-1], step)))


def _stretches(evidence: Evidence) -> list[Array]:
    """The knots of each run of fragments whose links are sure, and short enough for a curve to span them."""
    outlines, knots = evidence.summaries.outlines, evidence.summaries.knots
    chords = np.abs(
        place(knots[outlines["first_knot"][evidence.later]]) - place(knots[outlines["stop_knot"][evidence.earlier] - 1])
    )
    sure = (evidence.confidence > _SURE) & (chords < _LONGEST_SPANNED)
    before, runs = dict(zip(evidence.later[sure], evidence.earlier[sure])), dict[int, Array]()
    for row in np.flatnonzero(evidence.originals).tolist():
        own, earlier = (
            knots[outlines["first_knot"][row] : outlines["stop_knot"][row]],
            runs.pop(before.get(row, -1), knots[:0]),
        )
        runs[row] = np.concatenate([earlier, own[own["t"] > earlier["t"].max(initial=-np.inf)]])
    return list(runs.values())


def learn(evidence: Evidence, unit: float) -> Findings:
    """The longest stretches that bend, leaving out each that goes the way of one already chosen."""
    bent = []
    for own in _stretches(evidence)[-_MOST_TRIED:]:
        path, kept = place(own), [0]
        for knot in range(1, len(path)):
            kept += [knot] * bool(abs(path[knot] - path[kept[-1]]) > 2.0)
        path, times = path[kept], own["t"][kept]
        sideways = ((path - path[0]) * np.exp(-1j * np.angle(path[-1] - path[0]))).imag
        if (
            len(path) > 3
            and np.abs(sideways).max() > _BENT
            and np.median(np.abs(np.diff(path)) / np.diff(times)) > _SLOWEST
        ):
            bent.append(path)
    chosen: list[tuple[Array, Array]] = []
    for path in sorted(bent, key=lambda path: -round(float(np.abs(np.diff(path)).sum()), 3)):
        if len(chosen) < _MOST_PATHS and not any(_follows(path, dense) for _, dense in chosen):
            chosen.append((path, _dense(path)))
    found = tuple(
        tuple((round(at.real * unit, 2), round(at.imag * unit, 2)) for at in path.tolist()) for path, _ in chosen
    )
    return {"paths": Finding(found, f"{len(found)} ways, from {len(bent):,} tracks that turn")} if found else {}


def _follows(path: Array, other: Array) -> bool:
    apart = np.abs(path[:, None] - other)
    return bool(apart.min(axis=1).max() < _SAME_WAY and apart[0].argmin() < apart[-1].argmin())


def with_guides(
    members: Fragments, summaries: Summaries, paths: Sequence[Array], unit: float, max_gap: float
) -> Fragments:
    """Add, for each gap that some paths span, points along them. `members` are by trajectory, then in stream order."""
    outlines, table = summaries.outlines, members.table
    order = np.lexsort((outlines["first"], table["trajectory_id"].rle_id().to_numpy()))
    ranked = table[order].select("trajectory_id", row=order, last=outlines["last"][order])
    latest = (
        pl.when(pl.col("last") == pl.col("last").cum_max()).then("row").forward_fill().shift().over("trajectory_id")
    )
    earlier, later = ranked.select(earlier=latest, later="row").drop_nulls().to_numpy().astype(np.int64).T
    tails, heads = summaries.ends[earlier, TAIL], summaries.ends[later, HEAD]
    gap, chord = outlines["first"][later] - outlines["last"][earlier], np.abs(place(heads) - place(tails))
    wanted = (gap > 2 * _GUIDE_SECONDS) & (gap <= max_gap) & (chord > _SHORTEST) & (chord > _SLOWEST * gap / 2)
    earlier, later, tails, heads = earlier[wanted], later[wanted], tails[wanted], heads[wanted]
    ways: list[list[Array]] = [[] for _ in earlier]
    for path in filter(len, (_dense(vertices / unit) for vertices in paths)):
        start, stop = (_joins(path, ends) for ends in (tails, heads))
        for index in np.flatnonzero((start >= 0) & (stop > start)).tolist():
            ways[index].append(path[start[index] : stop[index] + 1])
    rows, guides = [], []
    for index, own in enumerate(ways):
        bounds = outlines["last"][earlier[index]], outlines["first"][later[index]]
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
    apart = np.abs(place(ends)[:, None] - path)
    nearest = apart.argmin(axis=1)
    way, going = np.gradient(path)[nearest] if len(path) > 1 else nearest * 0j, velocity(ends) + ends["bearing"]
    aligned = (way * going.conj()).real > _ALIGNED * np.abs(way * going)
    return np.where((apart.min(axis=1) < _ON_THE_PATH) & aligned, nearest, -1)


def _guide(ways: list[Array], tail: np.void, head: np.void, bounds: tuple[float, float]) -> Array | None:
    """Times and places along the mean of the ways, moved to meet both ends, at a pace that changes smoothly."""
    start, stop, elapsed = complex(tail["x"], tail["y"]), complex(head["x"], head["y"]), head["t"] - tail["t"]
    speeds = np.hypot([tail["vx"], head["vx"]], [tail["vy"], head["vy"]])
    ways = [way for way in ways if len(way) * _STEP < elapsed * (speeds.max() + _SLOWEST) * 1.5]
    if not ways:
        return None
    shares = np.linspace(0, 1, 41)
    even = np.array([np.interp(shares, np.linspace(0, 1, len(way)), way) for way in ways])
    even += (start - even[:, :1]) * (1 - shares) + (stop - even[:, -1:]) * shares
    typical = even[np.abs(even[:, None, 20] - even[:, 20]).sum(axis=1).argmin()]
    mean = even[np.abs(even - typical).max(axis=1) < 2 * _SAME_WAY].mean(axis=0)
    along = np.concatenate([[0], np.cumsum(np.abs(np.diff(mean)))])
    times = np.arange(bounds[0] + _GUIDE_SECONDS, bounds[1] - _GUIDE_SECONDS / 2, _GUIDE_SECONDS)
    done, (early, late) = (times - tail["t"]) / elapsed, np.minimum(speeds * elapsed / along[-1], 3.0)
    progress = done * (1 - done) * ((1 - done) * early - done * late) + done**2 * (3 - 2 * done)
    places = np.interp(progress * along[-1], along, mean)
    return np.array([times, places.real, places.imag])
