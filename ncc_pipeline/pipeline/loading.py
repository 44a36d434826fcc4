"""Store the fragments of a file or a frame."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from os import PathLike
from pathlib import Path

import numpy as np
import polars as pl
import sqlalchemy as sa

from ncc_pipeline.engine.maps import map_for
from ncc_pipeline.errors import NccError
from ncc_pipeline.formats import recordings
from ncc_pipeline.formats.reading import ReadOptions, Source, frame_source, open_source
from ncc_pipeline.fragments import LENGTH, SCORE, Array, Fragments
from ncc_pipeline.pipeline.progress import Progress, silent
from ncc_pipeline.settings import Settings, on_a_map, preset_of
from ncc_pipeline.store import locks, stored_fragments, streams
from ncc_pipeline.store.database import Database, connect
from ncc_pipeline.store.streams import DEFAULT_STREAM, Stream

_CONFLICT = "an id that is stored already with other points"


@dataclass
class LoadReport:
    """Rows are points, and `read = stored + repaired + unchanged + refused`.

    `repaired` rows were stored after a change of unit, or repeated another; `unchanged` ones were there
    already. `conflicts` are the ids that are stored with other points; their rows count as refused.
    `grown` fragments gained points. `reading` says how the file was read, and `splits` which ids were split.
    """

    read: int = 0
    stored: int = 0
    repaired: int = 0
    unchanged: int = 0
    refused: int = 0
    fragments: int = 0
    refusals: list[str] = field(default_factory=list)
    conflicts: list[str] = field(default_factory=list)
    grown: int = 0
    reading: list[str] = field(default_factory=list)
    splits: list[str] = field(default_factory=list)


@dataclass
class Together:
    """What the files of one command have held so far. They may reuse each other's ids."""

    ids: set[str] = field(default_factory=set)
    names: list[str] = field(default_factory=list)
    spans: recordings.Spans = field(default_factory=dict)


def load(
    database: Database,
    points: str | PathLike[str] | pl.DataFrame,
    stream: str = DEFAULT_STREAM,
    *,
    columns: Mapping[str, str] | None = None,
    fps: float | None = None,
    encoding: str | None = None,
    format: str | None = None,
    time_unit: str | None = None,
    time_format: str | None = None,
    recording: str | None = None,
    progress: Progress = silent,
) -> LoadReport:
    """Store the new fragments and those that have grown, in committed batches, and create the stream if need be."""
    if isinstance(points, pl.DataFrame):
        source = frame_source(points)
    else:
        options = ReadOptions(columns or {}, fps, encoding, format, time_unit, time_format, recording)
        source = open_source(Path(points), options)
    return load_source(database, source, stream, progress)


def load_source(
    database: Database, source: Source, stream: str, progress: Progress = silent, together: Together | None = None
) -> LoadReport:
    report = LoadReport()
    with connect(database) as connection:
        target = streams.register(connection, stream, Settings(**source.settings_with({})))
        _check_suits(source, target, together or Together())
        for batch in source.fragments(target.settings):
            target = adopt_map(connection, target, batch)
            if together is not None:
                batch = _named_apart(connection, target, batch, source, together)
            conflicting = store_batch(connection, target, batch, report)
            if conflicting:
                source.tally.refuse(_CONFLICT, conflicting, repr(report.conflicts[0]))
            progress("loading", len(batch), None)
        connection.commit()
    return count_refused(report, source)


def adopt_map(connection: sa.Connection, stream: Stream, batch: Fragments) -> Stream:
    """A stream that begins with fragments in degrees gets a map for them."""
    if stream.settings.crs or not (crs := map_for(batch)):
        return stream
    if stream.cursor != stream.beginning:
        raise NccError(
            f"these fragments are in degrees, and stream {stream.name!r} is on no map; choose a new --stream"
        )
    return streams.change_settings(connection, stream, on_a_map(stream.settings, crs))


def store_batch(
    connection: sa.Connection, stream: Stream, batch: Fragments, report: LoadReport, *, overwrite: bool = False
) -> int:
    """Commits. Returns the number of rows that conflict with those stored, unless it is to `overwrite` them."""
    locks.lock_for_loading(connection, stream.name)
    table = batch.table.with_columns(_compare(connection, stream, batch))
    state = pl.col("state")
    changed = table.filter((state == "grown") | ((state == "other") & overwrite))
    conflicting = table.filter((state == "settled") | ((state == "other") & (not overwrite)))
    new = table.filter(state == "new")
    if changed.height:
        stored_fragments.delete(connection, stream.name, changed["fragment_id"])
    if new.height or changed.height:
        stored_fragments.insert(connection, stream.name, batch.with_table(pl.concat([new, changed])))
    connection.commit()
    count_stored(report, new)
    kept = int(changed.select(pl.min_horizontal("known", "rows").sum()).item())
    report.grown += changed.height
    report.stored += int(changed["rows"].sum()) - kept
    report.unchanged += int(table.filter(state == "same")["rows"].sum()) + kept
    report.conflicts += conflicting["fragment_id"].to_list()
    return int(conflicting["rows"].sum())


def _compare(connection: sa.Connection, stream: Stream, batch: Fragments) -> pl.DataFrame:
    """Per fragment, its `state` against what is stored, and how many points of it are `known`."""
    stored, pruned = stored_fragments.stored_versions(connection, stream, batch.table["fragment_id"])
    known = {
        name: (last, start, stop)
        for name, last, start, stop in stored.table.select("fragment_id", "last_timestamp", "start", "stop").rows()
    }
    found = []
    for name, start, stop in batch.table.select("fragment_id", "start", "stop").rows():
        state, count = "same" if name in pruned else "new", 0
        if name in known:
            last, *span = known[name]
            old, new = stored.points[:SCORE, slice(*span)], batch.points[:SCORE, start:stop]
            count, state = old.shape[1], "same" if _holds(old, new) else "grown" if _holds(new, old) else "other"
            state = "settled" if state != "same" and (last or 0.0) < stream.fixed_before else state
        found.append((state, count))
    return pl.DataFrame(found, {"state": pl.String, "known": pl.Int64}, orient="row")


def _holds(whole: Array, part: Array) -> bool:
    """Whether every point of `part`, which must have some, is in `whole`."""
    if whole.shape == part.shape and np.array_equal(whole, part, equal_nan=True):
        return True
    points = [set(map(bytes, np.ascontiguousarray(np.nan_to_num(each[:LENGTH].T) + 0.0))) for each in (whole, part)]
    return bool(points[1]) and points[1] <= points[0]


def _named_apart(
    connection: sa.Connection, stream: Stream, batch: Fragments, source: Source, together: Together
) -> Fragments:
    """An id that an earlier file gave to other points becomes `id@file`."""
    name = pl.col("fragment_id")
    reused = batch.with_table(
        batch.table.filter(pl.Series([each in together.ids for each in batch.table["fragment_id"]]))
    )
    clashing = reused.table.filter(_compare(connection, stream, reused)["state"].is_in(["other", "settled"]))[
        "fragment_id"
    ]
    together.ids.update(batch.table["fragment_id"])
    source.tally.splits += [f"{each!r} from its namesake in an earlier file" for each in clashing]
    path = Path(source.name)
    label = f"{path.parent.name}/{path.name}" if together.names.count(path.name) > 1 else path.name
    return batch.with_table(
        batch.table.with_columns(
            pl.when(name.is_in(clashing.implode())).then(name + "@" + label).otherwise(name).alias("fragment_id")
        )
    )


def count_stored(report: LoadReport, table: pl.DataFrame) -> None:
    rows, repaired = int(table["rows"].sum()), int(table["repaired"].sum())
    report.fragments += table.height
    report.stored += rows - repaired
    report.repaired += repaired


def count_refused(report: LoadReport, source: Source) -> LoadReport:
    tally = source.tally
    report.read, report.refused, report.splits, report.reading = (
        tally.read,
        tally.refused.total(),
        tally.splits,
        source.description,
    )
    report.refusals = [
        f"{rows:,} rows with {reason} (first: {tally.examples[reason]})" for reason, rows in tally.refused.items()
    ]
    return report


def _check_suits(source: Source, stream: Stream, together: Together) -> None:
    if stream.source != stream.name:
        raise NccError(f"stream {stream.name!r} reads the fragments of {stream.source!r}; load them there")
    if source.timetable:
        raise NccError(
            f"{source.name} holds {len(source.spans):,} recordings that share a time axis"
            f" ({source.layout.names['recording']});"
            f" give each its own --stream, as with --recording {next(iter(source.spans))}"
        )
    boxes, rate = preset_of(stream.settings).boxes, source.layout.settings.get("sample_rate")
    # Every video counts its frames from the start.
    together.spans |= source.spans or ({source.name: (0.0, 1.0)} if boxes and source.layout.fps else {})
    if recordings.overlap(together.spans.values()):
        raise NccError(
            f"{source.name} is another recording on the time axis of an earlier file; give each its own --stream"
        )
    if boxes and rate and stream.settings.sample_rate not in (None, rate):
        raise NccError(
            f"{source.name} has {rate:g} frames a second, and stream {stream.name!r}"
            f" has {stream.settings.sample_rate:g}; give each video its own --stream"
        )
    together.names.append(Path(source.name).name)
