"""MOTChallenge text: `frame, id, left, top, width, height` and up to four more values, with no header.

A box's centre is x and y; its width is `length` (the size along x) and its height `width`.
"""

import configparser
from collections.abc import Iterable
from pathlib import Path
from typing import IO

import polars as pl

from ncc_pipeline.errors import NccError
from ncc_pipeline.formats.text import open_text
from ncc_pipeline.results import Stitched

HEADER = ("frame", "id", "x", "y", "length", "width", "confidence", "mot_8", "mot_9", "mot_10")


def frame_rate(path: Path) -> float:
    """From the `seqinfo.ini` beside the file, or above it as for `gt/gt.txt`."""
    for info in (folder / "seqinfo.ini" for folder in path.absolute().parents[:2]):
        if info.is_file():
            parser = configparser.ConfigParser(interpolation=None)
            try:
                with open_text(info) as text:
                    parser.read_file(text)
                sections = {name.casefold(): name for name in parser.sections()}
                return parser.getfloat(sections.get("sequence", "Sequence"), "frameRate")
            except (configparser.Error, ValueError) as error:
                raise NccError(f"{info} gives no frameRate ({' '.join(str(error).split())}); pass --fps") from None
    raise NccError("this looks like MOTChallenge text, which needs a seqinfo.ini beside it or --fps")


def centred(rows: pl.DataFrame) -> pl.DataFrame:
    if (rows["fragment_id"] == "-1").any():
        raise NccError("boxes with the id -1 are detections; run a tracker on them first")
    if "confidence" in rows.columns:  # -1 stands for none
        rows = rows.with_columns(pl.when(pl.col("confidence").is_between(0, 1)).then("confidence"))
    return rows.with_columns(
        pl.col("x") + pl.col("length").fill_null(0) / 2, pl.col("y") + pl.col("width").fill_null(0) / 2
    )


def write(results: Iterable[Stitched], file: IO[bytes], rate: float | None) -> None:
    """Trajectories are numbered from 1, and must come in order of their start.

    Without a `rate` the first trajectory's is used. Frames count from 1 unless time already does.
    """
    numbered, origin = 0, None
    for result in results:
        if result.points.is_empty():
            continue
        if origin is None:
            step = result.points.select(pl.col("timestamp").diff().over("trajectory_id").median()).item()
            rate = rate or round(1 / (step or 1.0), 3)
            first: float = result.points.select(pl.col("timestamp").min()).item()
            origin = 0.0 if 0.5 / rate < first < 1e6 else first - 1 / rate
        order = result.trajectories.sort("first_timestamp", "trajectory_id").with_row_index("id", numbered + 1)
        boxes = result.points.join(order.select("trajectory_id", "id", "length", "width"), on="trajectory_id")
        length, width = (pl.coalesce(pl.col(f"^{size}.*$"), 1.0).clip(0.01) for size in ("length", "width"))
        boxes = boxes.select(
            frame=((pl.col("timestamp") - origin) * rate).round().cast(pl.Int64),
            id="id",
            left=pl.col("x") - length / 2,
            top=pl.col("y") - width / 2,
            length=length,
            width=width,
            confidence=1,
            **dict.fromkeys(HEADER[7:], -1),
        )
        boxes = boxes.unique(["frame", "id"], keep="first").sort("frame", "id")
        boxes.write_csv(file, include_header=False, float_precision=2)
        numbered += order.height
