"""A window as bytes, exact to the bit. Equal windows give equal bytes.

Format 1: a sequence of NumPy `.npy` arrays, none of them pickled. First the solver's and the costs'
arrays, then per column of the decisions a mask of its nulls and its values, text as NUL-joined UTF-8.
"""

import io

import numpy as np
import polars as pl

from ncc_pipeline.engine.association.window import Window
from ncc_pipeline.engine.models.interface import Model, Summaries
from ncc_pipeline.results import DECISIONS


def to_bytes(window: Window) -> bytes:
    arrays = [np.array([window.last_retired]), window.nodes, window.edges, *window.summaries]
    for column in window.decisions:
        arrays.append(column.is_null().to_numpy())
        if column.dtype == pl.String:
            arrays.append(np.frombuffer(column.fill_null("").str.join("\0").item().encode(), np.uint8))
        else:
            arrays.append(column.fill_null(0).to_numpy())
    buffer = io.BytesIO()
    for array in arrays:
        np.lib.format.write_array_header_1_0(buffer, np.lib.format.header_data_from_array_1_0(array))
        buffer.write(np.ascontiguousarray(array).reshape(-1).view(np.uint8).data)
    return buffer.getvalue()


def from_bytes(data: bytes, model: Model) -> Window | None:
    """None if it was written by a revision of the model that kept other things of a fragment."""
    buffer = io.BytesIO(data)

    def read() -> np.ndarray:
        np.lib.format.read_magic(buffer)
        shape, _, dtype = np.lib.format.read_array_header_1_0(buffer)
        array = np.empty(shape, dtype)
        buffer.readinto(array.reshape(-1).view(np.uint8).data)
        return array

    last_retired, nodes, edges, summaries = read(), read(), read(), Summaries(read(), read(), read())
    if any(stored.dtype != wanted.dtype for stored, wanted in zip(summaries, model.no_summaries())):
        return None
    columns = []
    for name, kind in DECISIONS.items():
        nulls, values = read(), read()
        if kind == pl.String:
            column = pl.Series([values.tobytes().decode()]).str.split("\0")[0][: len(nulls)]
        else:
            column = pl.Series(values, dtype=kind)
        columns.append(pl.when(pl.Series(~nulls)).then(column).alias(name))
    return Window(pl.select(columns), nodes, edges, summaries, float(last_retired[0]))
