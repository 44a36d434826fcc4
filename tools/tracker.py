"""A tracker that writes to ncc.fragments in real time, one fragment to a transaction."""

import time
from collections.abc import Iterator
from contextlib import ExitStack
from typing import Any

import numpy as np
import polars as pl
import psycopg

_INSERT = """
    INSERT INTO ncc.fragments (stream, fragment_id, timestamps, x, y, length, width)
    VALUES (%s, %s, %b, %b, %b, %s, %s) ON CONFLICT DO NOTHING
"""


def feed(url: str, stream: str, points: pl.DataFrame, *, disorder: float, offset: float = 0.0) -> Iterator[str]:
    """Insert each fragment up to `disorder` seconds after its last timestamp plus `offset`, and yield its id.

    It waits for a database that is down.
    """
    sizes = (pl.col(name).first() if name in points else pl.lit(None).alias(name) for name in ("length", "width"))
    rows = points.group_by("fragment_id", maintain_order=True).agg("timestamp", "x", "y", *sizes)
    delays = np.random.default_rng(0).uniform(0, disorder, rows.height)
    connection: psycopg.Connection[Any] | None = None
    with ExitStack() as opened:
        for *row, due in (
            rows.with_columns(due=pl.col("timestamp").list.max() + offset + delays).sort("due").iter_rows()
        ):
            time.sleep(max(0.0, due - time.time()))
            while True:
                try:
                    if connection is None or connection.closed:
                        connection = psycopg.connect(url, autocommit=True)
                        opened.callback(connection.close)
                    connection.execute(_INSERT, (stream, *row))
                    break
                except psycopg.OperationalError:
                    time.sleep(0.5)
            yield row[0]
