"""MOTChallenge and KITTI text: a line per box, with no header.

A box's centre is x and y; its width is `length` (the size along x) and its height `width`.
"""

import configparser
import logging
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import IO, NamedTuple

import numpy as np
import polars as pl

from ncc_pipeline.formats.cells.text import open_text
from ncc_pipeline.formats.standards.headerless import has_classes
from ncc_pipeline.fragments import Array
from ncc_pipeline.results import Stitched

_INFO = {"sample_rate": "frameRate", "image_width": "imWidth", "image_height": "imHeight"}
_LONGEST_VIDEO = 1e6  # seconds; later times are dates
_KITTI_UNKNOWN = {"truncated": -1, "occluded": -1, "alpha": -10, "height": -1, "width": -1, "length": -1}
_KITTI_UNKNOWN |= {"x": -1000, "y": -1000, "z": -1000, "rotation_y": -10}

log = logging.getLogger(__name__)


def sequence_info(path: Path) -> dict[str, float]:
    """Settings from the `seqinfo.ini` beside the file, or above it as for `gt/gt.txt`."""
    for info in (folder / "seqinfo.ini" for folder in path.absolute().parents[:2]):
        if info.is_file():
            parser = configparser.ConfigParser(interpolation=None)
            try:
                with open_text(info) as text:
                    parser.read_file(text)
                section = {name.casefold(): parser[name] for name in parser.sections()}.get("sequence")
                return {name: float(section[key]) for name, key in _INFO.items() if section and key in section}
            except (configparser.Error, ValueError) as error:
                log.warning("%s cannot be read: %s", info, " ".join(str(error).split()))
    return {}


def class_place(cells: Array) -> dict[str, int]:
    """Trackers put a class in the eighth column, where the format has a world coordinate, or else in the seventh."""
    if len(cells) > 7 and has_classes(cells[7]):
        return {"object_class": 7}
    return (
        {"object_class": 6}
        if len(cells) > 6 and has_classes(cells[6]) and np.nanmax(cells[6]) > 1 and len(np.unique(cells[6])) < 20
        else {}
    )


class Given(NamedTuple):
    """What the output of one stitch keeps of its input."""

    ids: pl.DataFrame  # of `text_ids`
    fields: pl.DataFrame | None  # the rows of a text input, as text, each with its `trajectory_id`


def text_ids(trajectories: pl.DataFrame) -> pl.DataFrame:
    """A trajectory keeps its id if other readers would take that number. The others follow the greatest."""
    name = pl.col("trajectory_id")
    own = pl.when(name.str.contains(r"^(0|[1-9][0-9]{0,8})$")).then(name.cast(pl.Int64, strict=False))
    fresh = own.max().fill_null(0) + own.is_null().cum_sum()
    return trajectories.sort("first_timestamp", name).select(name, text_id=pl.coalesce(own, fresh))


def write(results: Iterable[Stitched], file: IO[bytes], rate: float | None, given: Given | None = None) -> None:
    fields = given.fields if given and given.fields is not None and "bb_left" in given.fields else None
    for boxes, decimals in _boxes(results, rate, given, first_frame=1):
        kind = pl.col("object_class").cast(pl.Int64, strict=False).fill_null(-1)
        # A class that came in the seventh column goes back there alone.
        eighth = pl.when((kind == pl.col("confidence")) & (kind > 1) | (decimals is not None)).then(-1).otherwise(kind)
        last = {"x": eighth, "y": pl.lit(-1), "z": pl.lit(-1)}
        if fields is not None and "visibility" in fields:
            last = {"class": kind, "visibility": pl.lit(-1)}
        boxes = _with_given(boxes, last, None if fields is None else fields.drop("class", strict=False))
        lines = boxes.select("frame", "id", "left", "top", "length", "width", _score(), pl.col("^given .*$"))
        lines.write_csv(file, include_header=False, float_precision=decimals, float_scientific=False)


def write_kitti(results: Iterable[Stitched], file: IO[bytes], rate: float | None, given: Given | None = None) -> None:
    fields = given.fields if given and given.fields is not None and "alpha" in given.fields else None
    unknown = {name: pl.lit(mark) for name, mark in _KITTI_UNKNOWN.items()}
    kept = [f"given {name}" for name in unknown]
    for boxes, _ in _boxes(results, rate, given, first_frame=0):
        lines = _with_given(boxes, unknown, fields).select(
            "frame",
            "id",
            pl.col("object_class").fill_null("Misc").str.replace_all(r"\s", "_"),
            *kept[:3],
            "left",
            "top",
            (pl.col("left") + pl.col("length")).round(6).alias("right"),
            (pl.col("top") + pl.col("width")).round(6).alias("bottom"),
            *kept[3:],
            score=_score(),
        )
        lines.write_csv(file, include_header=False, separator=" ", float_scientific=False, quote_style="never")


def _with_given(boxes: pl.DataFrame, defaults: dict[str, pl.Expr], fields: pl.DataFrame | None) -> pl.DataFrame:
    """Adds `given NAME` for each of the defaults, with the input's own value where it has a row."""
    boxes = boxes.with_columns(value.cast(pl.String).alias(f"given {name}") for name, value in defaults.items())
    if fields is None:
        return boxes
    own = fields.select(
        "trajectory_id",
        pl.col("frame").cast(pl.String).str.strip_chars().cast(pl.Float64, strict=False).cast(pl.Int64, strict=False),
        *(_number(name).alias(f"given {name}") for name in defaults if name in fields),
    )
    keys = ["trajectory_id", "frame"]
    return boxes.update(own.unique(keys, keep="first", maintain_order=True), on=keys)


def _number(name: str) -> pl.Expr:
    """As it was written, but for a decimal comma."""
    text = pl.col(name).cast(pl.String).str.strip_chars().str.replace(",", ".", literal=True)
    return pl.when(text.cast(pl.Float64, strict=False).is_not_null()).then(text)


def _score() -> pl.Expr:
    return pl.col("confidence").fill_null(1.0).round(6).cast(pl.String).str.strip_suffix(".0")


def _boxes(
    results: Iterable[Stitched], rate: float | None, given: Given | None, first_frame: int
) -> Iterator[tuple[pl.DataFrame, int | None]]:
    """Also yields the decimals, if fixed.

    Unless their ids are given, trajectories are numbered from 1, and must come in order of their start.
    Without a `rate` the first trajectory's is used. A video keeps its own frame numbers.
    """
    numbered, origin, rate = 0, None, rate or 0.0
    for result in results:
        points = (
            result.points
            if "confidence" in result.points
            else result.points.with_columns(confidence=pl.lit(None, pl.Float64))
        )
        if points.is_empty():
            continue
        if origin is None:
            step = points.select(pl.col("timestamp").diff().over("trajectory_id").median()).item()
            rate = rate or round(1 / (step or 1.0), 3)
            first: float = points.select(pl.col("timestamp").min()).item()
            counts_frames = first < _LONGEST_VIDEO and ("length" in points or first > 0.5 / rate)
            origin = 0.0 if counts_frames else first - first_frame / rate
            if not counts_frames and "frame" not in points:
                log.info("Frame %d of the output is at %s s.", first_frame, first)
        order = result.trajectories.sort("first_timestamp", "trajectory_id").with_row_index("id", numbered + 1)
        if given:
            order = order.drop("id").join(given.ids.rename({"text_id": "id"}), on="trajectory_id")
        frame = ((pl.col("timestamp") - origin) * rate).round().cast(pl.Int64)
        boxes = points.join(order.select("trajectory_id", "id", "length", "width"), on="trajectory_id")
        length, width = (pl.coalesce(pl.col(f"^{size}.*$"), 1.0).clip(1e-6) for size in ("length", "width"))
        boxes = boxes.join(result.classes, on="trajectory_id", how="left").select(
            "trajectory_id",
            "id",
            "object_class",
            "confidence",
            frame=pl.coalesce(pl.col("^frame$"), frame),
            left=pl.col("x") - length / 2,
            top=pl.col("y") - width / 2,
            length=length,
            width=width,
        )
        # Points without a detector's score are no input's own boxes, and a hundredth of a pixel is enough for them.
        rough = not boxes["confidence"].count() and boxes.select(pl.col("width").max() >= 1).item()
        boxes = boxes if rough else boxes.with_columns(pl.col("left", "top", "length", "width").round(6))
        yield boxes.unique(["frame", "id"], keep="first").sort("frame", "id"), 2 if rough else None
        numbered += order.height
