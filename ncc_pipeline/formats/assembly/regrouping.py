"""Bring each fragment's rows together, in a file of any size and order."""

import io
import math
import tempfile
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Executor, ThreadPoolExecutor
from functools import partial
from pathlib import Path
from typing import TypeVar

import polars as pl

from ncc_pipeline.formats.cells.tables import BATCH_ROWS

Item = TypeVar("Item")
Result = TypeVar("Result")


def by_fragment(batches: Iterable[pl.DataFrame], total_rows: int) -> Iterator[pl.DataFrame]:
    """Each fragment is within one of the batches returned. Many rows go by way of the disk."""
    buckets = math.ceil(total_rows / BATCH_ROWS)
    if buckets <= 1:
        if held := list(batches):
            yield pl.concat(held)
        return
    with tempfile.TemporaryDirectory(prefix="ncc-") as folder, ThreadPoolExecutor(1) as helper:
        for _ in _one_ahead(helper, partial(_share_out, buckets, Path(folder)), batches):
            pass
        yield from _one_ahead(helper, _read_bucket, sorted(Path(folder).iterdir()))


def _one_ahead(helper: Executor, work: Callable[[Item], Result], items: Iterable[Item]) -> Iterator[Result]:
    """As `helper.map`, which would take in all the items at once."""
    pending = None
    for item in items:
        before, pending = pending, helper.submit(work, item)
        if before:
            yield before.result()
    if pending:
        yield pending.result()


def _share_out(buckets: int, folder: Path, batch: pl.DataFrame) -> None:
    numbered = batch.with_columns(bucket=pl.col("fragment_id").hash() % buckets)
    for (bucket,), rows in numbered.partition_by("bucket", as_dict=True, include_key=False).items():
        data = rows.write_ipc(None, compression="lz4", compat_level=pl.CompatLevel.oldest()).getvalue()
        with (folder / str(bucket)).open("ab") as file:
            file.write(len(data).to_bytes(8) + data)


def _read_bucket(path: Path) -> pl.DataFrame:
    with path.open("rb") as file:
        sizes = iter(lambda: int.from_bytes(file.read(8)), 0)
        return pl.concat([pl.read_ipc(io.BytesIO(file.read(size))) for size in sizes])
