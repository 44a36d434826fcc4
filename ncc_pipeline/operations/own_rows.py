"""Give a stitch's input back, each row with its trajectory, and write the result so that it joins to that."""

from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import polars as pl

from ncc_pipeline.errors import NccError
from ncc_pipeline.formats import writing
from ncc_pipeline.formats.cells import values
from ncc_pipeline.formats.cells.tables import NUMBER, ROW, set_aside
from ncc_pipeline.formats.standards import mot
from ncc_pipeline.operations.files import StitchedFile
from ncc_pipeline.operations.inputs import labels_of

_ID = "trajectory_id"


def trajectory_ids(done: StitchedFile, numbers: pl.Series, place: int = 0) -> pl.Series:
    """Of the rows with those numbers, in the source at that place. Null where a row is in no trajectory."""
    placed = done.inputs.placed[place].select(pl.col(ROW).cast(pl.Int64), "fragment_id").unique(ROW, keep="first")
    rows = numbers.cast(pl.Int64).to_frame(ROW).join(placed, ROW, "left", maintain_order="left")
    return rows.join(done.result.links.select("fragment_id", _ID), "fragment_id", "left", maintain_order="left")[_ID]


def _ours(done: StitchedFile, numbers: pl.Series, place: int, text_ids: pl.DataFrame | None) -> pl.DataFrame:
    """The columns that are added to a source's rows."""
    ours, sources = trajectory_ids(done, numbers, place).to_frame(), done.inputs.sources
    ours = ours if text_ids is None else ours.join(text_ids, _ID, "left", maintain_order="left")
    return ours.with_columns(source_file=pl.lit(labels_of(sources)[place])) if len(sources) > 1 else ours


def _own_records(done: StitchedFile, text_ids: pl.DataFrame | None) -> Iterator[dict[str, Any]]:
    for place, source in enumerate(done.inputs.sources):
        records = source.records() if source.records else []
        ours = _ours(done, pl.int_range(1, len(records) + 1, eager=True), place, text_ids)
        for record, added in zip(records, ours.iter_rows(named=True)):
            yield {set_aside(name, list(record)) if name in added else name: record[name] for name in record} | added


def own_rows(done: StitchedFile, *, as_text: bool = False, text_ids: pl.DataFrame | None = None) -> pl.DataFrame:
    """Of every source, in order. The cells of a text file stay `as_text`, or become numbers where they are."""
    parts = []
    for place, source in enumerate(done.inputs.sources):
        rows = source.rows()
        ours = _ours(done, rows[NUMBER], place, text_ids)
        rows = rows.drop(NUMBER).rename({name: set_aside(name, rows.columns) for name in ours.columns}, strict=False)
        if as_text:  # A cell that came from a text file was no safer there.
            rows, ours = rows if source.is_text else values.as_cells(rows), values.spreadsheet_safe(ours)
        elif source.is_text:
            rows = values.typed(rows)
        parts.append(rows.hstack(ours))
    try:
        whole = pl.concat(parts, how="diagonal_relaxed")
    except pl.exceptions.PolarsError as error:
        raise NccError(f"the rows of {done.inputs.name} do not fit in one table: {error}") from None
    return whole.drop(ours.columns).hstack(whole.select(ours.columns))


def check_outputs(inputs: Iterable[Path], *outputs: Path | None) -> None:
    named = list(filter(None, outputs))
    if len({path.resolve() for path in named}) < len(named):
        raise NccError("two outputs have the same name")
    for given in inputs:
        for path in named:
            if path.exists() and given.exists() and (path.samefile(given) or path.parent.samefile(given)):
                raise NccError(f"{path} is the input; choose another name for the output")


def save(done: StitchedFile, points: Path | None, links: Path | None, rows: Path | None) -> None:
    """If a text output cannot use the trajectories' own ids, the other two get its numbers as `text_id`."""
    result, text_ids, numbering = done.result, None, None
    if points and writing.holds_one_video(points):
        if done.inputs.timetable:
            choice = "choose one with --recording" if len(done.inputs.sources) == 1 else "stitch each file alone"
            raise NccError(
                f"{points} can hold one recording, and {done.inputs.name} has several; {choice}, or write --rows"
            )
        ids = mot.text_ids(result.trajectories)
        text_ids = None if ids[_ID].equals(ids["text_id"].cast(pl.String)) else ids
        numbering = mot.Given(ids, _fields_given(done))
    if rows and writing.is_json(rows) and all(source.records for source in done.inputs.sources):
        writing.write_records(_own_records(done, text_ids), rows)
    elif rows:
        as_text = writing.is_delimited(rows)
        writing.write_frames([own_rows(done, as_text=as_text, text_ids=text_ids)], rows, guarded=True)
    if points:
        is_kitti = "KITTI" in done.inputs.sources[0].layout.title
        writing.write_trajectories([result], points, done.settings.sample_rate, kitti=is_kitti, given=numbering)
    if links:
        joined = result.links if text_ids is None else result.links.join(text_ids, _ID, "left", maintain_order="left")
        writing.write_frames([joined], links)


def _fields_given(done: StitchedFile) -> pl.DataFrame | None:
    """The rows of MOTChallenge or KITTI text."""
    layouts = [source.layout for source in done.inputs.sources]
    return own_rows(done, as_text=True) if all("frame" in layout.fields for layout in layouts) else None
