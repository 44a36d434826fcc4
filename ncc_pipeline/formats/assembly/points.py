"""From rows of points to fragments, with an account of every row."""

import logging
import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
import polars as pl

from ncc_pipeline.errors import NccError
from ncc_pipeline.formats.assembly import identities
from ncc_pipeline.formats.assembly.identities import SLOWEST_STEP
from ncc_pipeline.formats.cells import dates, values
from ncc_pipeline.formats.cells.columns import METRES, TEXT_FIELDS
from ncc_pipeline.formats.cells.tables import ROW, SURPLUS
from ncc_pipeline.formats.layouts import BOX_CORNERS, DEGREES, POSITION, Layout
from ncc_pipeline.fragments import LONGEST_ID, UNTRACKED, Fragments, looks_like_degrees
from ncc_pipeline.settings import HIGHEST_RATE, Settings, preset_of
from ncc_pipeline.times import MILLISECONDS_FROM

_LENGTHS = ("x", "y", "left", "top", "right", "bottom", "length", "width", "height")
_NUMBERS = (*_LENGTHS, *DEGREES, "direction", "confidence")
REPAIRED = "repaired"
# A time this great can only be in milliseconds, microseconds or nanoseconds: so many to the second.
TIME_UNITS = {MILLISECONDS_FROM * factor: 1e3 * factor for factor in (1.0, 1e3, 1e6)}
_OF_PERSON = "_of_person"
_NOWHERE = (-999.0, -1000.0, -9999.0, -99999.0)
_MOST_REPEATS, _FEW_ROWS = 0.45, 10
_ID = pl.col("fragment_id")
_ID_CHECKS = {
    "an untracked detection's id": ~_ID.str.contains(UNTRACKED),
    "no usable id": _ID.str.len_chars().is_between(1, LONGEST_ID) & ~_ID.str.contains("\0"),
    "a total for an id": ~_ID.str.contains(r"^(?i)(grand )?totals?:?$"),
    "a spreadsheet's error for an id": ~_ID.str.contains(r"^#(N/A|[A-Z/0]+[!?])$"),
}

log = logging.getLogger(__name__)


@dataclass
class Tally:
    """The rows read, those that reached no fragment, and the ids that were split."""

    read: int = 0
    refused: Counter[str] = field(default_factory=Counter)
    examples: dict[str, str] = field(default_factory=dict)
    splits: list[str] = field(default_factory=list)

    def refuse(self, reason: str, rows: int, example: str) -> None:
        self.refused[reason] += rows
        self.examples.setdefault(reason, example)


def screen(
    batch: pl.DataFrame, layout: Layout, tally: Tally, units: str | None = None, carried: Sequence[str] = ()
) -> pl.DataFrame:
    """Parse a batch of fields, and keep the rows that have an id, a time and a position. Lengths become `units`."""
    tally.read += batch.height
    batch = _combined(batch)
    rows = values.numbers(batch, [name for name in _NUMBERS if name in batch.columns], layout.separator, [layout.clock])
    if units in METRES:
        factors = {name: METRES[unit] / METRES[units] for name, unit in layout.units.items() if name in rows}
        rows = rows.with_columns(pl.col(name) * factor for name, factor in factors.items() if factor != 1)
    seconds, converted = seconds_of(batch, layout)
    texts = [name for name in TEXT_FIELDS if name in batch.columns]
    rows = _centred(rows, layout).with_columns(
        *(values.ids(batch[name], from_text=layout.separator is not None) for name in texts),
        seconds.alias("timestamp"),
        converted.alias(REPAIRED),
        *(batch[name] for name in carried if name in batch.columns),
    )
    time, names = pl.col("timestamp"), rows.select(pl.col("fragment_id").unique())
    limits = zip(DEGREES, (360, 90)) if layout.geometry == DEGREES else zip("xy", (math.inf, math.inf))
    refused = {reason: names.filter(~check.fill_null(False))["fragment_id"] for reason, check in _ID_CHECKS.items()}
    checks = (
        ("more values than the header has names", "fragment_id", ~batch[SURPLUS] if SURPLUS in batch else True),
        *(
            (reason, "fragment_id", ~_ID.is_in(ids.implode(), nulls_equal=True))
            for reason, ids in refused.items()
            if len(ids)
        ),
        ("a placeholder for a position", layout.geometry[0], ~_is_a_placeholder(layout)),
        ("timestamp -1", layout.clock, time.ne_missing(-1)),
        ("no usable time (see --time-unit and --time-format)", layout.clock, time.is_finite() & (time >= 0)),
        *(
            (f"no usable {axis}", given, pl.col(axis).is_finite() & (pl.col(axis).abs() <= limit))
            for (axis, limit), given in zip(limits, layout.geometry)
        ),
    )
    keep = pl.repeat(True, batch.height, eager=True)
    passed = rows.with_columns(**{reason: check for reason, _, check in checks})
    for reason, shown, _ in checks:
        failed = keep & ~passed[reason].fill_null(False)
        if failed.any():
            first = failed.arg_true()[0]
            tally.refuse(reason, int(failed.sum()), f"{layout.place} {batch[ROW][first]}: {batch[shown][first]!r:.60}")
            keep &= ~failed
    return rows.filter(keep)


def _is_a_placeholder(layout: Layout) -> pl.Expr:
    """What trackers and loggers write for unknown, where no object could be."""
    if layout.geometry == DEGREES:
        return pl.all_horizontal(pl.col(DEGREES) == 0).fill_null(False)
    if len(layout.geometry) == 4:
        return pl.all_horizontal(pl.col("x", "y", "length", "width") <= 0).fill_null(False)
    return ((pl.col("x") == pl.col("y")) & pl.col("x").is_in(_NOWHERE)).fill_null(False)


def check_one_place_at_a_time(fragments: Fragments) -> None:
    """Averaging is a repair for a few rows. For most of a file, it would hide a wrong column or a coarse clock."""
    times = fragments.points[0]
    is_repeat = times[1:] == times[:-1]
    is_repeat[fragments.spans[1:, 0] - 1] = False
    if np.count_nonzero(is_repeat) > max(_MOST_REPEATS * len(times), _FEW_ROWS):
        raise NccError(
            f"{is_repeat.mean():.0%} of its rows have the id and the time of another, at another place. If its clock is"
            " coarser than its frames, pass --fps; otherwise name the id, the time and any camera with --columns"
        )


def ids_of(batch: pl.DataFrame, layout: Layout) -> pl.Series:
    """As `screen` gives them."""
    return values.ids(_combined(batch)["fragment_id"], from_text=layout.separator is not None)


def _combined(batch: pl.DataFrame) -> pl.DataFrame:
    """Fields that come from two columns: each camera of a video, and SUMO's vehicles and persons."""
    if "camera_of_recording" in batch.columns:
        parts = pl.col("recording", "camera_of_recording").cast(pl.String)
        batch = batch.with_columns(recording=pl.concat_str(parts, separator=" ", ignore_nulls=True))
    others = [name for name in batch.columns if name.endswith(_OF_PERSON)]
    return batch.with_columns(pl.coalesce(name.removesuffix(_OF_PERSON), name) for name in others)


def _centred(rows: pl.DataFrame, layout: Layout) -> pl.DataFrame:
    """A box's width is its `length`, the size along x, and its height its `width`."""
    if len(layout.geometry) < 4:
        return rows
    left, top, right, bottom, width, height = map(pl.col, ("left", "top", "right", "bottom", "width", "height"))
    if "right" in layout.geometry:
        rows = rows.with_columns(width=right - left, height=bottom - top)
    if "left" in layout.geometry:
        rows = rows.with_columns(x=left + width.fill_null(0) / 2, y=top + height.fill_null(0) / 2)
    return rows.with_columns(length=width, width=height).drop("height", *BOX_CORNERS, strict=False)


def seconds_of(batch: pl.DataFrame, layout: Layout) -> tuple[pl.Series, pl.Series]:
    """Times in seconds, and which of them were in another unit than most."""
    raw, unchanged = batch[layout.clock], pl.repeat(False, batch.height, eager=True)
    if "date" in batch.columns:
        raw = batch["date"].cast(pl.String) + " " + raw
    if raw.dtype.is_temporal() or layout.time_format or "date" in batch.columns:
        raw = raw if raw.dtype.is_temporal() else raw.cast(pl.String)
        return dates.dated_seconds(raw, day_first=layout.day_first, form=layout.time_format), unchanged
    # NumPy divides exactly; Polars multiplies by the reciprocal.
    given = values.numbers(batch, [layout.clock], layout.separator, beside=_NUMBERS).to_series().to_numpy()
    if layout.fps:
        return pl.Series(given / layout.fps), unchanged
    if (given < MILLISECONDS_FROM).all() and not layout.per_second:
        return pl.Series(given), unchanged
    thousands = np.digitize(np.nan_to_num(given), list(TIME_UNITS))
    per_second = np.where(given < 0, 1.0, np.maximum(1000.0**thousands * (thousands > 0), layout.per_second or 1.0))
    seconds = pl.Series(given / per_second, nan_to_null=True)
    if raw.dtype == pl.String and seconds.null_count() > raw.null_count():
        seconds = seconds.fill_null(dates.dated_seconds(raw, day_first=layout.day_first))
    return seconds, pl.Series(
        thousands != np.bincount(thousands, minlength=1).argmax()
    ) if not layout.per_second else unchanged


def check_units(rows: pl.DataFrame, layout: Layout, *, boxes: bool) -> None:
    """Refuse times and places that cannot be in the units that they were read in."""
    time = pl.col("timestamp")
    spans = rows.group_by("fragment_id").agg(seconds=time.max() - time.min(), steps=time.n_unique() - 1)
    seconds, steps = spans.select(pl.sum("seconds", "steps")).row(0)
    if steps > 2 * HIGHEST_RATE * seconds:
        advice = (
            "The column's name stands for milliseconds; if it holds seconds, pass --time-unit s"
            if layout.per_second
            else "If the times are a spreadsheet's day numbers, save them as ISO 8601 or epoch seconds"
        )
        raise NccError(f"its points are only {seconds / steps:.1g} s apart. {advice}")
    if (
        steps
        and not layout.per_second
        and seconds / steps > SLOWEST_STEP
        and rows.select(time.sort().diff().over("fragment_id").median()).item() > SLOWEST_STEP
    ):
        log.warning("The points are %.3g s apart. If the times are milliseconds, pass --time-unit ms.", seconds / steps)
    if layout.geometry == POSITION and not boxes and looks_like_degrees(rows):
        x, y = (layout.names.get(axis, axis) for axis in POSITION)
        raise NccError(f"its x and y look like degrees. If they are, say so: --columns 'longitude={x},latitude={y}'")


def into_fragments(
    rows: pl.DataFrame, layout: Layout, settings: Settings, report: identities.Report, *, doubt_the_clock: bool = True
) -> tuple[pl.DataFrame, Fragments]:
    """The screened rows under their fragments' names, and those fragments. Both keep the given id as `track_id`."""
    boxes, absence = preset_of(settings).boxes, identities.longest_absence(settings, layout.longest_absence)
    rows = rows.with_columns(track_id="fragment_id")
    named = identities.by_camera(rows, settings, absence, report) if layout.splits_ids else rows
    fragments = assemble(named, boxes=boxes)
    splits = layout.splits_ids and (not doubt_the_clock or identities.counts_in_seconds(fragments))
    if splits and (renamed := identities.where_reused(named, fragments, settings, absence, report)) is not None:
        named, fragments = renamed, assemble(renamed, boxes=boxes)
    if named is rows:
        return rows, fragments.with_table(fragments.table.with_columns(track_id="fragment_id"))
    tracks = named.select("fragment_id", "track_id").unique("fragment_id")
    return named, fragments.with_table(fragments.table.join(tracks, on="fragment_id", maintain_order="left"))


def assemble(rows: pl.DataFrame, *, boxes: bool) -> Fragments:
    """Group screened rows. The table also counts each fragment's `rows`, and how many were `repaired`."""
    fragments = Fragments.from_points(rows, boxes=boxes)
    points, (starts, stops) = fragments.points, fragments.spans.T
    repeat = np.zeros(points.shape[1], bool)
    twins = 1 + np.flatnonzero(points[0, 1:] == points[0, :-1])
    repeat[twins] = (points[1:3, twins] == points[1:3, twins - 1]).all(axis=0)
    repeat[starts] = False
    dropped = np.flatnonzero(repeat)
    converted = rows.filter(REPAIRED).group_by("fragment_id").agg(converted=pl.len())
    table = (
        fragments.table.with_columns(
            rows=stops - starts, start=starts - dropped.searchsorted(starts), stop=stops - dropped.searchsorted(stops)
        )
        .join(converted, on="fragment_id", how="left", maintain_order="left")
        .with_columns(repeats=pl.col("rows") - pl.col("stop") + pl.col("start"))
        .with_columns(repaired=pl.min_horizontal("rows", pl.col("repeats") + pl.col("converted").fill_null(0)))
        .drop("repeats", "converted")
    )
    return Fragments(table, np.ascontiguousarray(points[:, ~repeat]) if len(dropped) else points)
