"""An id is not always one object. Split it where it cannot be, and let the solver decide whether the parts join."""

from collections.abc import Callable

import numpy as np
import polars as pl

from ncc_pipeline.fragments import WIDTH, Array, Fragments, T, X, Y
from ncc_pipeline.parameters.common import LONGEST_HOLE
from ncc_pipeline.settings import Settings, one_foot, preset_of

Report = Callable[[str], None]

_TOP_SPEED, _SLACK = 330.0, 50.0  # ft/s, and feet that noise may add
_TOP_BOX_SPEED, _BOX_SLACK = 10.0, 4.0  # the same in box heights
SLOWEST_STEP = 20.0  # seconds between two points
_SUDDEN = 5.0  # times the steps on both sides
_HAND_OVER_SECONDS, _HAND_OVER_FEET = 1.0, 8.0  # across its way, for an id that goes on in the next camera
_FEW_JUMPS = 0.1  # of the steps; with more, two objects take turns


def longest_absence(settings: Settings, of_the_format: float | None) -> float:
    """An id that returns after more seconds than this is another object's."""
    return of_the_format or (LONGEST_HOLE if preset_of(settings).boxes else max(settings.max_gap, 1.0))


def by_camera(rows: pl.DataFrame, settings: Settings, absence: float, report: Report) -> pl.DataFrame:
    """Where cameras share an id that does not run on from one to the next, the later ones' become `id@camera`.

    Each stay of an id is judged alone, so that what it did on another day changes nothing.
    """
    if "sensor" not in rows or rows["sensor"].n_unique() < 2:
        return rows
    name, camera, time = pl.col("fragment_id"), pl.col("sensor"), pl.col("timestamp")
    is_shared, stay = camera.n_unique().over(name) > 1, ("fragment_id", "stay")
    shared = rows.filter(is_shared).sort(name, time, camera)
    shared = shared.with_columns(stay=(time.diff() > absence).fill_null(False).cum_sum().over(name))
    breaks = pl.lit(True)
    if "x" in rows and not preset_of(settings).boxes:
        seconds, reach = time.diff(), _HAND_OVER_FEET * one_foot(settings)
        along, across = (
            (axis.diff() - seconds * (axis.diff() / seconds).fill_nan(None).median()).abs()
            for axis in (pl.col("x"), pl.col("y"))
        )
        breaks = (seconds > _HAND_OVER_SECONDS) | (seconds == 0) | (along > 3 * reach) | (across > reach)
    is_broken = (breaks & (camera != camera.shift())).any().over(stay)
    shared = shared.with_columns(owner=pl.when(is_broken).then(camera).otherwise(camera.first().over(stay)))
    owner, is_later = pl.col("owner"), pl.col("owner") != camera.first().over(name)
    counts = shared.filter(is_later).group_by(name, maintain_order=True).agg(owner.n_unique())
    for shown, count in counts.rows():
        report(f"{shown!r} between {count + 1} cameras")
    shared = shared.with_columns(fragment_id=pl.when(is_later).then(name + "@" + owner).otherwise(name))
    return pl.concat([rows.filter(~is_shared), shared.drop("stay", "owner")])


def counts_in_seconds(fragments: Fragments) -> bool:
    """If not, as a warning says, every step of a track would look like an absence."""
    steps = np.delete(np.diff(fragments.points[T]), fragments.spans[1:, 0] - 1)
    return bool(2 * np.count_nonzero(steps > SLOWEST_STEP) <= len(steps))


def where_reused(
    rows: pl.DataFrame, fragments: Fragments, settings: Settings, absence: float, report: Report
) -> pl.DataFrame | None:
    """The rows, with the second object 7 as `7#2`; None if no id is reused. `fragments` are the rows, grouped."""
    times, names = fragments.points[T], fragments.table["fragment_id"]
    owners = np.repeat(np.arange(len(fragments)), np.diff(fragments.spans).ravel())
    seconds = np.diff(times)
    absences = np.flatnonzero((owners[1:] == owners[:-1]) & (seconds > absence))
    starts = np.union1d(fragments.spans[:, 0], absences + 1)
    stays = fragments.table[owners[starts]].with_columns(start=starts, stop=np.append(starts[1:], len(times)))
    if not len(cuts := np.union1d(absences, _jumps(fragments.with_table(stays), settings))):
        return None
    ids = names.gather(owners[cuts])
    for name, cut in zip(ids, cuts):
        cause = f"returns after {seconds[cut]:,.0f} s" if seconds[cut] > absence else "jumps"
        report(f"{name!r} at {times[cut + 1]:.2f} s, where it {cause}")
    part = pl.format("{}#{}", "fragment_id", pl.int_range(2, pl.len() + 2).over("fragment_id"))
    parts = pl.DataFrame({"fragment_id": ids, "timestamp": times[cuts + 1]}).with_columns(part=part).sort("timestamp")
    while (taken := parts["part"].is_in(names.implode())).any():  # by an id that only looks like a part
        parts = parts.with_columns(part=pl.when(taken).then(pl.col("part") + "#2").otherwise("part"))
    rows = rows.sort("timestamp").join_asof(parts, on="timestamp", by="fragment_id", check_sortedness=False)
    return rows.with_columns(fragment_id=pl.coalesce("part", "fragment_id")).drop("part")


def _jumps(fragments: Fragments, settings: Settings) -> Array:
    """The steps that nothing can make: too fast, or back against the way on both sides. One wild point is no jump."""
    points, boxes = fragments.points, preset_of(settings).boxes
    owners = np.repeat(np.arange(len(fragments)), np.diff(fragments.spans).ravel())
    seconds, within = np.diff(points[T]), owners[1:] == owners[:-1]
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
