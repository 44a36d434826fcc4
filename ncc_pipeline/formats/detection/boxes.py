"""Boxes whose columns leave a doubt: those held in one cell, and those that cannot be what their names say."""

from collections.abc import Iterator, Mapping
from dataclasses import replace

import numpy as np
import polars as pl

from ncc_pipeline.errors import NccError
from ncc_pipeline.formats.cells import columns
from ncc_pipeline.formats.cells.tables import Places, Table
from ncc_pipeline.formats.layouts import BOX_CENTRE_AND_SIZE, BOX_CORNER_AND_SIZE, BOX_CORNERS
from ncc_pipeline.formats.standards.headerless import moves_as_a_corner
from ncc_pipeline.fragments import Array

# What the name of a cell says of its four numbers. Ultralytics' xywh is a centre.
_BY_NAME = {
    **dict.fromkeys(("xyxy", "xyxyn", "ltrb", "tlbr"), BOX_CORNERS),
    **dict.fromkeys(("tlwh", "ltwh"), BOX_CORNER_AND_SIZE),
    **dict.fromkeys(("xywh", "xywhn", "cxcywh"), BOX_CENTRE_AND_SIZE),
    "": None,
}
_PREFIXES = ("boundingbox", "bbox", "box", "rect", "")
_NUMBER = r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"
_WRAPPERS = r"(?:np\.)?(?:float|int)\d+|device=[^,)]*"  # as NumPy and PyTorch print numbers
_MOST, _MANY = 0.9, 0.2  # of the rows
_OVERHANG = 0.1  # of its size: how far a tracker lets a box out of the image


def with_box_cells(table: Table) -> Table:
    """The table, with a column after its last for each part of a box that is in one cell: `bbox.1`, or `box.x1`."""
    parts: list[tuple[int, str | int]] = []
    for place in (place for place, name in enumerate(table.header) if is_a_box_cell(name)):
        cells = table.sample({"cell": place})["cell"]
        if isinstance(cells.dtype, pl.Struct):
            parts += [(place, field.name) for field in cells.dtype.fields]
        elif cells.count() and (_as_lists(cells).list.len() == 4).sum() >= _MOST * cells.count():
            parts += [(place, index) for index in range(4)]
    if not parts:
        return table
    width = len(table.header)

    def wholes(places: Places) -> Places:
        return {field: place if place < width else parts[place - width][0] for field, place in places.items()}

    def opened(batch: pl.DataFrame, places: Places) -> pl.DataFrame:
        keys = {field: parts[place - width][1] for field, place in places.items() if place >= width}
        return batch.with_columns(_part(batch[field], key).alias(field) for field, key in keys.items())

    def batches(places: Places) -> Iterator[pl.DataFrame]:
        return (opened(batch, places) for batch in table.batches(wholes(places)))

    names = [f"{table.header[place]}.{key if isinstance(key, str) else key + 1}" for place, key in parts]
    return replace(
        table,
        header=[*table.header, *names],
        batches=batches,
        sample=lambda places: opened(table.sample(wholes(places)), places),
    )


def is_a_box_cell(name: str) -> bool:
    return _kind(name) is not None


def _kind(name: str) -> str | None:
    """Of _BY_NAME, if this is the name of a box."""
    plain = columns.plain(name)
    return next(
        (
            plain[len(each) :]
            for each in _PREFIXES
            if plain and plain.startswith(each) and plain[len(each) :] in _BY_NAME
        ),
        None,
    )


def _as_lists(cells: pl.Series) -> pl.Series:
    if isinstance(cells.dtype, pl.List | pl.Array) and not cells.dtype.inner.is_nested():
        return cells.cast(pl.List(pl.Float64), strict=False)
    text = cells if cells.dtype == pl.String else pl.repeat(None, len(cells), dtype=pl.String, eager=True)
    return text.str.replace_all(_WRAPPERS, "").str.extract_all(_NUMBER).cast(pl.List(pl.Float64), strict=False)


def _part(cells: pl.Series, key: str | int) -> pl.Series:
    if isinstance(key, str):
        return cells.struct.field(key)
    lists = _as_lists(cells)
    return lists.list.get(key, null_on_oob=True).set((lists.list.len() != 4).fill_null(True), None)


def places_in_a_cell(table: Table, id_place: int | None) -> dict[str, int]:
    """The fields of the first box that is a list in one cell, if there is one."""
    for first, name in enumerate(table.header):
        cell = name.removesuffix(".1")
        if cell != name and (kind := _kind(cell)) is not None and f"{cell}.4" in table.header:
            places = list(range(first, first + 4))
            return dict(zip(_BY_NAME[kind] or _by_their_values(table, cell, places, id_place), places))
    return {}


def _by_their_values(table: Table, cell: str, places: list[int], id_place: int | None) -> tuple[str, ...]:
    sample = table.sample(dict(zip(BOX_CORNERS, places)) | {"id": places[0] if id_place is None else id_place})
    sample = sample.drop_nulls(BOX_CORNERS).sort(pl.col("id").cast(pl.String), maintain_order=True)
    boxes = sample.select(BOX_CORNERS).to_numpy().T
    if np.count_nonzero((boxes[2:] > boxes[:2]).all(axis=0)) < _MOST * sample.height:
        return BOX_CORNER_AND_SIZE
    if moves_as_a_corner(np.diff(boxes)[:, ~sample["id"].is_first_distinct().to_numpy()[1:]]):
        return BOX_CORNERS
    option = f"--columns left={cell}.1,top={cell}.2,{{}}={cell}.3,{{}}={cell}.4"
    raise NccError(
        f"{cell!r} may hold two corners ({option.format('right', 'bottom')}), or a corner and a size"
        f" ({option.format('width', 'height')})"
    )


def check(numbers: Array, geometry: tuple[str, ...], names: Mapping[str, str], *, was_chosen: bool) -> None:
    """Of boxes in an image, by [field of the geometry, row]."""
    if not numbers.size:
        return
    places, sizes = numbers[:2], numbers[2:] - numbers[:2] if geometry == BOX_CORNERS else numbers[2:]
    if np.mean((sizes <= 0).all(axis=0) & (places <= 0).all(axis=0)) >= _MOST:
        shown = ", ".join(f"{value:g}" for value in numbers[:, 0])
        raise NccError(
            f"its boxes are empty ({shown}). If it has places on the ground, name them with --columns; KITTI's are"
            " --columns frame=1,id=2,class=3,x=14,y=16 --fps 10 --preset plane"
        )
    says_no_more = columns.name_and_unit(names.get("x", ""))[0] == "x" or names.get("x", "").endswith(".1")
    if geometry == BOX_CENTRE_AND_SIZE and says_no_more and not was_chosen:
        outside = (places < (0.5 - _OVERHANG) * sizes).any(axis=0)
        if outside.mean() > _MANY:
            x, y = names["x"], names["y"]
            raise NccError(
                f"if {x} and {y} are a box's centre (--columns x={x},y={y}), {outside.mean():.0%} of the boxes leave"
                f" the image; they may be its corner (--columns left={x},top={y})"
            )
