"""Store the fragments of a file or a frame."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from os import PathLike
from pathlib import Path

import polars as pl

from ncc_pipeline.errors import NccError
from ncc_pipeline.formats.reading import ReadOptions, Source, frame_source, open_source
from ncc_pipeline.pipeline.progress import Progress, silent
from ncc_pipeline.settings import Settings
from ncc_pipeline.store import locks, stored_fragments, streams
from ncc_pipeline.store.database import Database, connect
from ncc_pipeline.store.streams import DEFAULT_STREAM, Stream

_CONFLICT = "an id that is stored already with other points"


@dataclass
class LoadReport:
    """Rows are points, and `read = stored + repaired + unchanged + refused`.

    `repaired` rows were stored after a change of unit, or repeated another; `unchanged` ones were there
    already. `conflicts` are the ids that are stored with other points; their rows count as refused.
    """

    read: int = 0
    stored: int = 0
    repaired: int = 0
    unchanged: int = 0
    refused: int = 0
    fragments: int = 0
    refusals: list[str] = field(default_factory=list)
    conflicts: list[str] = field(default_factory=list)


def load(
    database: Database,
    points: str | PathLike[str] | pl.DataFrame,
    stream: str = DEFAULT_STREAM,
    *,
    columns: Mapping[str, str] | None = None,
    fps: float | None = None,
    encoding: str | None = None,
    progress: Progress = silent,
) -> LoadReport:
    """Store the new fragments, in committed batches, and create the stream if need be."""
    if isinstance(points, pl.DataFrame):
        source = frame_source(points)
    else:
        source = open_source(Path(points), ReadOptions(columns or {}, fps, encoding))
    report = LoadReport()
    with connect(database) as connection:
        target = streams.register(connection, stream, Settings(**source.settings))
        _check_suits(source, target)
        connection.commit()
        for batch in source.fragments(boxes=target.settings.preset == "pixels"):
            locks.lock_for_loading(connection, stream)
            table = batch.table.with_columns(same=stored_fragments.compare(connection, stream, batch))
            new, conflicting = table.filter(pl.col("same").is_null()), table.filter(~pl.col("same"))
            if new.height:
                stored_fragments.insert(connection, stream, batch.with_table(new))
            connection.commit()
            count_stored(report, new)
            report.unchanged += int(table.filter("same")["rows"].sum())
            if conflicting.height:
                report.conflicts += conflicting["fragment_id"].to_list()
                source.tally.refuse(_CONFLICT, int(conflicting["rows"].sum()), repr(report.conflicts[0]))
            progress("loading", table.height, None)
    return count_refused(report, source)


def count_stored(report: LoadReport, table: pl.DataFrame) -> None:
    rows, repaired = int(table["rows"].sum()), int(table["repaired"].sum())
    report.fragments += table.height
    report.stored += rows - repaired
    report.repaired += repaired


def count_refused(report: LoadReport, source: Source) -> LoadReport:
    tally = source.tally
    report.read, report.refused = tally.read, tally.refused.total()
    report.refusals = [
        f"{rows:,} rows with {reason} (first: {tally.examples[reason]})" for reason, rows in tally.refused.items()
    ]
    return report


def _check_suits(source: Source, stream: Stream) -> None:
    if stream.source != stream.name:
        raise NccError(f"stream {stream.name!r} reads the fragments of {stream.source!r}; load them there")
    if source.settings.get("preset", stream.settings.preset) != stream.settings.preset:
        raise NccError(
            f"{source.name} holds boxes in pixels, and stream {stream.name!r} is a highway; choose a new --stream"
        )
    if source.settings and stream.settings.sample_rate not in (None, source.settings["sample_rate"]):
        raise NccError(
            f"{source.name} has {source.settings['sample_rate']:g} frames a second, and stream {stream.name!r}"
            f" has {stream.settings.sample_rate:g}; give each video its own --stream"
        )
