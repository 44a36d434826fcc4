"""NGSIM's layout. Its column names are among the usual ones; `Local_Y` is x."""

from collections.abc import Sequence

import polars as pl

from ncc_pipeline.formats.columns import plain

# The original text files have no header. Those of the arterials have six more columns at the end.
HEADER = (
    *("Vehicle_ID", "Frame_ID", "Total_Frames", "Global_Time", "Local_X", "Local_Y", "Global_X", "Global_Y"),
    *("v_Length", "v_Width", "v_Class", "v_Vel", "v_Acc", "Lane_ID", *(f"other_{number}" for number in range(10))),
)
COLUMN_COUNTS = (18, 24)

_ABSENCE = 30.0  # seconds


def recognises(header: Sequence[str]) -> bool:
    return {"vehicleid", "localx", "localy"} <= set(map(plain, header))


def split_reused_ids(rows: pl.DataFrame) -> pl.DataFrame:
    """Each recording period numbers its vehicles anew. The second vehicle 7 becomes `7#2`."""
    returns = (pl.col("timestamp").diff().fill_null(0) > _ABSENCE).cum_sum().over("fragment_id")
    renamed = pl.when(returns > 0).then(pl.format("{}#{}", "fragment_id", returns + 1)).otherwise("fragment_id")
    return rows.sort("timestamp").with_columns(fragment_id=renamed)
