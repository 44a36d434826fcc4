"""Bring each fragment's rows together, in a file of any size and order."""

import io
import tempfile
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import NamedTuple

import polars as pl

from ncc_pipeline.ahead import ahead
from ncc_pipeline.formats.cells.tables import BATCH_ROWS

_ID = pl.col("fragment_id")
_MOST_CARRIED = 2 * BATCH_ROWS


class Census(NamedTuple):
    """Of a table's ids: how many rows it has, and the `last` batch of each `key` that is in several."""

    rows: int
    straddling: pl.DataFrame
    most_carried: int  # rows that would wait at once for the rest of their id


def census(ids: Iterable[pl.Series]) -> Census:
    """From the ids of each batch. Hashes stand for them; two that collide merely wait for each other."""
    counts = [
        each.hash().rename("key").value_counts().with_columns(batch=pl.lit(number, pl.Int32))
        for number, each in enumerate(ids)
    ]
    if not counts:
        return Census(0, pl.DataFrame(schema={"key": pl.UInt64, "last": pl.Int32}), 0)
    seen = pl.concat(counts).cast({"count": pl.Int64}).with_columns(last=pl.max("batch").over("key"))
    waiting = seen.filter(pl.col("batch") < pl.col("last"))
    changes = pl.concat([waiting.select("batch", "count"), waiting.select(batch="last", count=-pl.col("count"))])
    carried = changes.group_by("batch").agg(pl.sum("count")).sort("batch")["count"].cum_sum()
    return Census(int(seen["count"].sum()), waiting.select("key", "last").unique(), max(carried, default=0))


def by_fragment(batches: Iterable[pl.DataFrame], counted: Census) -> Iterator[pl.DataFrame]:
    """Each id is within one of the batches returned.

    In most files the rows of an id are near each other, and wait in memory for its last. If too many would wait,
    all go by way of the disk.
    """
    if counted.most_carried > _MOST_CARRIED:
        yield from _through_the_disk(batches, -(-counted.rows // BATCH_ROWS))
        return
    waiting: dict[int, list[pl.DataFrame]] = {}
    for number, batch in enumerate(batches):
        later = counted.straddling.filter(pl.col("last") > number)
        if later.height:
            due = _ID.hash().replace_strict(later["key"], later["last"], default=number).alias("due")
            for (last,), rows in batch.with_columns(due).partition_by("due", as_dict=True, include_key=False).items():
                waiting.setdefault(last, []).append(rows)
        else:
            waiting.setdefault(number, []).append(batch)
        if number in waiting:
            yield pl.concat(waiting.pop(number), rechunk=True)
    yield from map(pl.concat, waiting.values())  # of a file that has changed since its census


def _through_the_disk(batches: Iterable[pl.DataFrame], buckets: int) -> Iterator[pl.DataFrame]:
    with tempfile.TemporaryDirectory(prefix="ncc-") as folder:
        for batch in ahead(batches):
            _share_out(buckets, Path(folder), batch)
        yield from map(_read_bucket, sorted(Path(folder).iterdir()))


def _share_out(buckets: int, folder: Path, batch: pl.DataFrame) -> None:
    numbered = batch.with_columns(bucket=_ID.hash() % buckets)
    for (bucket,), rows in numbered.partition_by("bucket", as_dict=True, include_key=False).items():
        data = rows.write_ipc(None, compression="lz4", compat_level=pl.CompatLevel.oldest()).getvalue()
        with (folder / str(bucket)).open("ab") as file:
            file.write(len(data).to_bytes(8) + data)


def _read_bucket(path: Path) -> pl.DataFrame:
    with path.open("rb") as file:
        sizes = iter(lambda: int.from_bytes(file.read(8)), 0)
        return pl.concat([pl.read_ipc(io.BytesIO(file.read(size))) for size in sizes])
