"""From rows of points to fragments, with an account of every row."""

import io
import math
import tempfile
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import polars as pl

from ncc_pipeline.errors import NccError
from ncc_pipeline.formats import values
from ncc_pipeline.formats.tables import BATCH_ROWS, ROW, SURPLUS
from ncc_pipeline.fragments import Fragments
from ncc_pipeline.settings import HIGHEST_RATE
from ncc_pipeline.times import MILLISECONDS_FROM

_NUMBERS = ("timestamp", "frame", "x", "y", "length", "width", "direction", "confidence")
_REPAIRED = "repaired"
_LONGEST_ID = 500


@dataclass
class Tally:
    """The rows read, and those that reached no fragment."""

    read: int = 0
    refused: Counter[str] = field(default_factory=Counter)
    examples: dict[str, str] = field(default_factory=dict)

    def refuse(self, reason: str, rows: int, example: str) -> None:
        self.refused[reason] += rows
        self.examples.setdefault(reason, example)


@dataclass(frozen=True)
class Dialect:
    separator: str | None = None  # of a text file
    fps: float | None = None  # if time is counted in frames
    milliseconds: bool = False  # if the column's name says so
    place: str = "row"  # what ROW counts


def screen(batch: pl.DataFrame, dialect: Dialect, tally: Tally) -> pl.DataFrame:
    """Parse a batch of fields, and keep the rows that have an id, a time and a position."""
    tally.read += batch.height
    clock = "frame" if dialect.fps else "timestamp"
    dated = batch.schema[clock].is_temporal()
    numeric = [name for name in _NUMBERS if name in batch.columns and (name not in _NUMBERS[:2] or name == clock)]
    rows = values.numbers(batch, [name for name in numeric if name != clock or not dated], dialect.separator)
    seconds, converted = _seconds(batch[clock], None if dated else rows[clock], dialect)
    texts = [name for name in ("fragment_id", "object_class") if name in batch.columns]
    rows = rows.drop("frame", strict=False).with_columns(
        *(values.ids(batch[name], from_text=dialect.separator is not None) for name in texts),
        seconds.alias("timestamp"),
        converted.alias(_REPAIRED),
    )
    identity, time = pl.col("fragment_id"), pl.col("timestamp")
    checks = (
        ("more values than the header has names", "fragment_id", ~batch[SURPLUS] if SURPLUS in batch else True),
        (
            "no usable id",
            "fragment_id",
            identity.str.len_chars().is_between(1, _LONGEST_ID) & ~identity.str.contains("\0"),
        ),
        ("timestamp -1", clock, time.ne_missing(-1)),
        ("no usable time (epoch seconds or milliseconds, or ISO 8601)", clock, time.is_finite() & (time >= 0)),
        ("no usable x", "x", pl.col("x").is_finite()),
        ("no usable y", "y", pl.col("y").is_finite()),
    )
    keep = pl.repeat(True, batch.height, eager=True)
    for reason, shown, check in checks:
        failed = keep & ~rows.with_columns(passed=check)["passed"].fill_null(False)
        if failed.any():
            first = failed.arg_true()[0]
            tally.refuse(reason, int(failed.sum()), f"{dialect.place} {batch[ROW][first]}: {batch[shown][first]!r:.60}")
            keep &= ~failed
    return rows.filter(keep)


def _seconds(raw: pl.Series, parsed: pl.Series | None, dialect: Dialect) -> tuple[pl.Series, pl.Series]:
    """Times in seconds, and which of them were in another unit than most."""
    unchanged = pl.repeat(False, len(raw), eager=True)
    if parsed is None:
        return values.dated_seconds(raw), unchanged
    given = parsed.to_numpy()  # NumPy divides exactly; Polars multiplies by the reciprocal
    if dialect.fps:
        return pl.Series(given / dialect.fps), unchanged
    thousands = np.digitize(np.nan_to_num(given), MILLISECONDS_FROM * np.array([1, 1e3, 1e6]))
    if dialect.milliseconds:
        thousands = np.maximum(thousands, given >= 0)
    seconds = pl.Series(given / 1000.0**thousands, nan_to_null=True)
    if raw.dtype == pl.String and seconds.null_count() > raw.null_count():
        seconds = seconds.fill_null(values.dated_seconds(raw))
    return seconds, pl.Series(thousands != np.bincount(thousands, minlength=1).argmax())


def check_unit_of_time(rows: pl.DataFrame, dialect: Dialect) -> None:
    """No tracker reports thousands of points a second, so such times are not in the unit they were read in."""
    time = pl.col("timestamp")
    spans = rows.group_by("fragment_id").agg(seconds=time.max() - time.min(), steps=time.n_unique() - 1)
    seconds, steps = spans.select(pl.sum("seconds", "steps")).row(0)
    if steps > 2 * HIGHEST_RATE * seconds:
        advice = (
            "The column's name stands for milliseconds; if it holds seconds, rename it to timestamp"
            if dialect.milliseconds
            else "If the times are a spreadsheet's day numbers, save them as ISO 8601 or epoch seconds"
        )
        raise NccError(f"its points are only {seconds / steps:.1g} s apart. {advice}")


def assemble(rows: pl.DataFrame, *, boxes: bool) -> Fragments:
    """Group screened rows. The table also counts each fragment's `rows`, and how many were `repaired`."""
    fragments = Fragments.from_points(rows, boxes=boxes)
    points, (starts, stops) = fragments.points, fragments.spans.T
    repeat = np.zeros(points.shape[1], bool)
    repeat[1:] = (points[:3, 1:] == points[:3, :-1]).all(axis=0)
    repeat[starts] = False
    dropped = np.concatenate([[0], np.cumsum(repeat)])
    converted = rows.filter(_REPAIRED).group_by("fragment_id").agg(converted=pl.len())
    table = (
        fragments.table.with_columns(rows=stops - starts, start=starts - dropped[starts], stop=stops - dropped[stops])
        .join(converted, on="fragment_id", how="left", maintain_order="left")
        .with_columns(repeats=pl.col("rows") - pl.col("stop") + pl.col("start"))
        .with_columns(repaired=pl.min_horizontal("rows", pl.col("repeats") + pl.col("converted").fill_null(0)))
        .drop("repeats", "converted")
    )
    return Fragments(table, np.ascontiguousarray(points[:, ~repeat]) if dropped[-1] else points)


def by_fragment(batches: Iterable[pl.DataFrame], total_rows: int) -> Iterator[pl.DataFrame]:
    """Regroup rows in any order so that each fragment is within one batch, by way of the disk if they are many."""
    buckets = math.ceil(total_rows / BATCH_ROWS)
    if buckets <= 1:
        if held := list(batches):
            yield pl.concat(held)
        return
    with tempfile.TemporaryDirectory(prefix="ncc-") as folder:
        for batch in batches:
            shared_out = batch.with_columns(bucket=pl.col("fragment_id").hash() % buckets)
            for (bucket,), rows in shared_out.partition_by("bucket", as_dict=True, include_key=False).items():
                data = rows.write_ipc(None, compression="lz4", compat_level=pl.CompatLevel.oldest()).getvalue()
                with (Path(folder) / str(bucket)).open("ab") as file:
                    file.write(len(data).to_bytes(8) + data)
        for path in sorted(Path(folder).iterdir()):
            with path.open("rb") as file:
                sizes = iter(lambda: int.from_bytes(file.read(8)), 0)
                yield pl.concat([pl.read_ipc(io.BytesIO(file.read(size))) for size in sizes])
