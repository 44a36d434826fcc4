"""An id is not always one object. Split it where it cannot be, and let the solver decide whether the parts join."""

from collections.abc import Callable

import numpy as np
import polars as pl

from ncc_pipeline.fragments import WIDTH, Array, Fragments, T, Y
from ncc_pipeline.parameters.common import LONGEST_HOLE
from ncc_pipeline.settings import Settings, one_foot, preset_of

Report = Callable[[str], None]

_TOP_SPEED, _SLACK = 330.0, 50.0  # ft/s, and feet that noise may add
_TOP_BOX_SPEED, _BOX_SLACK = 10.0, 4.0  # the same in box heights
SLOWEST_STEP = 20.0  # seconds between two points
_SUDDEN = 5.0  # times the steps on both sides
_HAND_OVER_SECONDS, _HAND_OVER_FEET = 1.0, 8.0  # across its way, for an id that goes on in the next camera
_BACKWARDS = -0.7  # a cosine
FEET_IN_A_DEGREE = 111_000 / 0.3048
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
    is_slow = np.diff(fragments.points[T]) > SLOWEST_STEP
    is_slow[fragments.spans[1:, 0] - 1] = False
    return bool(2 * np.count_nonzero(is_slow) <= fragments.points.shape[1] - len(fragments))


def where_reused(
    rows: pl.DataFrame, fragments: Fragments, settings: Settings, absence: float, report: Report
) -> pl.DataFrame | None:
    """The rows, with the second object 7 as `7#2`; None if no id is reused. `fragments` are the rows, grouped."""
    times, names, firsts = fragments.points[T], fragments.table["fragment_id"], fragments.spans[:, 0]
    seconds = np.diff(times)
    absences = np.setdiff1d(np.flatnonzero(seconds > absence), firsts - 1)
    starts = np.union1d(firsts, absences + 1)
    stays = fragments.table[_owners(fragments, starts)].with_columns(
        start=starts, stop=np.append(starts[1:], len(times))
    )
    if not len(cuts := np.union1d(absences, _jumps(fragments.with_table(stays), settings))):
        return None
    ids = names.gather(_owners(fragments, cuts))
    for name, cut in zip(ids, cuts):
        cause = f"returns after {seconds[cut]:,.0f} s" if seconds[cut] > absence else "jumps"
        report(f"{name!r} at {times[cut + 1]:.2f} s, where it {cause}")
    part = pl.format("{}#{}", "fragment_id", pl.int_range(2, pl.len() + 2).over("fragment_id"))
    parts = pl.DataFrame({"fragment_id": ids, "timestamp": times[cuts + 1]}).with_columns(part=part).sort("timestamp")
    while (taken := parts["part"].is_in(names.implode())).any():  # by an id that only looks like a part
        parts = parts.with_columns(part=pl.when(taken).then(pl.col("part") + "#2").otherwise("part"))
    rows = rows.sort("timestamp").join_asof(parts, on="timestamp", by="fragment_id", check_sortedness=False)
    return rows.with_columns(fragment_id=pl.coalesce("part", "fragment_id")).drop("part")


def _owners(fragments: Fragments, points: Array) -> Array:
    return np.searchsorted(fragments.spans[:, 0], points, side="right") - 1


def _lengths(fragments: Fragments, settings: Settings) -> tuple[Array, Array]:
    """Per fragment, a unit of x and one of y in feet, or for boxes in their own size."""
    points, starts = fragments.points, fragments.spans[:, 0]
    if fragments.table["degrees"].any():
        return np.cos(np.radians(points[Y, starts])) * FEET_IN_A_DEGREE, np.full(len(starts), FEET_IN_A_DEGREE)
    if not preset_of(settings).boxes:
        return (np.full(len(starts), 1 / one_foot(settings)),) * 2
    sizes = fragments.table.select(pl.max_horizontal("length", "width").fill_null(settings.box_height).clip(1e-9))
    return (1 / np.fmax(sizes.to_series().to_numpy(), np.fmax.reduceat(points[WIDTH], starts)),) * 2


def _jumps(fragments: Fragments, settings: Settings) -> Array:
    """The steps that nothing can make: too fast, or back against the way on both sides. One wild point is no jump."""
    (times, x, y), boxes, counts = fragments.points[:3], preset_of(settings).boxes, np.diff(fragments.spans).ravel()
    speed, slack = (_TOP_BOX_SPEED, _BOX_SLACK) if boxes else (_TOP_SPEED, _SLACK)
    along_x, along_y = _lengths(fragments, settings)
    # Few steps are long enough to be worth a closer look.
    longest = np.abs(np.diff(x)) + np.abs(np.diff(y))
    steps = np.flatnonzero(longest > np.repeat(slack / np.maximum(along_x, along_y), counts)[:-1])
    owners = _owners(fragments, steps)
    starts, stops = fragments.spans[owners].T

    def way(since: Array, until: Array) -> Array:
        return np.asarray((x[until] - x[since]) * along_x[owners] + 1j * (y[until] - y[since]) * along_y[owners])

    before = np.maximum(steps - np.arange(4)[:, None], starts)
    after = np.minimum(steps + 1 + np.arange(4)[:, None], stops - 1)
    across, elapsed = way(before[:3], after[:3, None]), times[after[:3, None]] - times[before[:3]]
    with np.errstate(invalid="ignore", divide="ignore"):
        came, went = (way(side[0], side[-1]) / (times[side[-1]] - times[side[0]]) for side in (before, after))
        usual = _SUDDEN * np.maximum(np.abs(came), np.abs(went))
        too_fast = (np.abs(across) > slack + elapsed * np.maximum(speed, usual)).all(axis=(0, 1))
        against = [(across * each.conj()).real < _BACKWARDS * np.abs(across * each) for each in (came, went)]
        backwards = (against[0] & against[1] & (np.abs(across) > 2 * slack)).all(axis=(0, 1)) & (not boxes)
    is_jump = (too_fast | backwards) & (elapsed[0, 0] > 0) & (steps > starts) & (steps + 2 < stops)
    found, owners = steps[is_jump], owners[is_jump]
    jumps = np.bincount(owners, minlength=len(fragments))[owners]
    return np.asarray(found[(jumps <= 2) | (jumps < _FEW_JUMPS * counts[owners])])
