"""An id is not always one object. Split it where it cannot be, and let the solver decide whether the parts join."""

from collections.abc import Callable

import numpy as np
import polars as pl

from ncc_pipeline.engine.models.parameters import LONGEST_HOLE
from ncc_pipeline.fragments import WIDTH, Array, Fragments, T, X, Y
from ncc_pipeline.settings import Settings, one_foot, preset_of

Report = Callable[[str], None]

_TOP_SPEED, _SLACK = 330.0, 50.0  # ft/s, and feet that noise may add
_TOP_BOX_SPEED, _BOX_SLACK = 10.0, 4.0  # the same in box heights
SLOWEST_STEP = 20.0  # seconds between two points
_SUDDEN = 5.0  # times the steps on both sides
_HAND_OVER_SECONDS, _HAND_OVER_FEET = 1.0, 8.0  # across its way, for an id that goes on in the next camera
_FEW_JUMPS = 0.1  # of the steps; with more, two objects take turns


def by_camera(rows: pl.DataFrame, settings: Settings, report: Report) -> pl.DataFrame:
    """Where cameras share an id that does not run on from one to the next, the later ones' become `id@camera`."""
    if "sensor" not in rows or rows["sensor"].n_unique() < 2:
        return rows
    name, camera, (x, y) = pl.col("fragment_id"), pl.col("sensor"), (pl.col(axis) for axis in ("x", "y"))
    shared = rows.filter(camera.n_unique().over(name) > 1).sort("fragment_id", "timestamp", "sensor")
    breaks = pl.lit(True)
    if "x" in rows and not preset_of(settings).boxes:
        seconds, foot = pl.col("timestamp").diff(), one_foot(settings)
        misses = [
            (axis.diff() - seconds * (axis.diff() / seconds).fill_nan(None).median()).abs().over(name)
            for axis in (x, y)
        ]
        reach = _HAND_OVER_FEET * foot
        breaks = (
            (seconds.over(name) > _HAND_OVER_SECONDS)
            | (misses[0] > 3 * reach)
            | (misses[1] > reach)
            | (seconds.over(name) == 0)
        )
    broken = shared.filter(breaks & (camera != camera.shift().over(name)))["fragment_id"].unique().implode()
    firsts = (
        shared.filter(name.is_in(broken))
        .group_by(name, maintain_order=True)
        .agg(first=camera.first(), count=camera.n_unique())
    )
    for shown, _, count in firsts.rows():
        report(f"{shown!r} between {count} cameras")
    rows = rows.join(firsts.drop("count"), on="fragment_id", how="left", maintain_order="left")
    return rows.with_columns(
        fragment_id=pl.when(camera != pl.col("first")).then(name + "@" + camera).otherwise(name)
    ).drop("first")


def where_reused(
    rows: pl.DataFrame, fragments: Fragments, settings: Settings, absence: float | None, report: Report
) -> pl.DataFrame | None:
    """The rows, with the second object 7 as `7#2`; None if no id is reused. `fragments` are the rows, grouped."""
    points, boxes = fragments.points, preset_of(settings).boxes
    owners = np.repeat(np.arange(len(fragments)), np.diff(fragments.spans).ravel())
    seconds, within = np.diff(points[T]), owners[1:] == owners[:-1]
    absent = within & (seconds > (absence or (LONGEST_HOLE if boxes else max(settings.max_gap, 1.0))))
    if absent.any() and np.median(seconds[within]) > SLOWEST_STEP:  # time is in another unit, as a warning says
        return None
    jumps = _jumps(fragments, settings, owners, seconds, within & ~absent)
    if not len(cuts := np.union1d(np.flatnonzero(absent), jumps)):
        return None
    ids = fragments.table["fragment_id"].gather(owners[cuts])
    for name, cut in zip(ids, cuts):
        cause = f"returns after {seconds[cut]:,.0f} s" if absent[cut] else "jumps"
        report(f"{name!r} at {points[T, cut + 1]:.2f} s, where it {cause}")
    parts = pl.DataFrame({"fragment_id": ids, "timestamp": points[T, cuts + 1]})
    parts = parts.with_columns(part=pl.int_range(2, pl.len() + 2).over("fragment_id")).sort("timestamp")
    rows = rows.sort("timestamp").join_asof(parts, on="timestamp", by="fragment_id", check_sortedness=False)
    return rows.with_columns(fragment_id=pl.coalesce(pl.format("{}#{}", "fragment_id", "part"), "fragment_id")).drop(
        "part"
    )


def _jumps(fragments: Fragments, settings: Settings, owners: Array, seconds: Array, within: Array) -> Array:
    """The steps that nothing can make: too fast, or back against the way on both sides. One wild point is no jump."""
    points, boxes = fragments.points, preset_of(settings).boxes
    places = points[X] + 1j * points[Y]
    if fragments.table["degrees"].any():
        places = (points[X] * np.cos(np.radians(points[Y, 0])) + 1j * points[Y]) * 111_000 / 0.3048
    elif boxes:
        sizes = fragments.table.select(
            pl.max_horizontal("length", "width").fill_null(settings.box_height).clip(1e-9)
        ).to_series()
        places = places / np.fmax(sizes.to_numpy(), np.fmax.reduceat(points[WIDTH], fragments.spans[:, 0]))[owners]
    else:
        places = places / one_foot(settings)
    speed, slack = (_TOP_BOX_SPEED, _BOX_SLACK) if boxes else (_TOP_SPEED, _SLACK)
    steps = np.flatnonzero(within & (seconds > 0) & (np.abs(np.diff(places)) > slack))
    starts, stops = fragments.spans[owners[steps]].T
    before, after = (
        np.maximum(steps - np.arange(4)[:, None], starts),
        np.minimum(steps + 1 + np.arange(4)[:, None], stops - 1),
    )
    across, elapsed = places[after[:3, None]] - places[before[:3]], points[T, after[:3, None]] - points[T, before[:3]]
    with np.errstate(invalid="ignore"):
        came, went = (
            (places[side[-1]] - places[side[0]]) / (points[T, side[-1]] - points[T, side[0]])
            for side in (before, after)
        )
        usual = _SUDDEN * np.maximum(np.abs(came), np.abs(went))
        too_fast = (np.abs(across) > slack + elapsed * np.maximum(speed, usual)).all(axis=(0, 1))
        against = [(across * way.conj()).real < -0.7 * np.abs(across * way) for way in (came, went)]
        backwards = (against[0] & against[1] & (np.abs(across) > 2 * slack)).all(axis=(0, 1)) & (not boxes)
    found = steps[(too_fast | backwards) & (steps > starts) & (steps + 2 < stops)]
    counts = np.bincount(owners[found], minlength=len(fragments))[owners[found]]
    return np.asarray(found[(counts <= 2) | (counts < _FEW_JUMPS * np.diff(fragments.spans).ravel()[owners[found]])])
