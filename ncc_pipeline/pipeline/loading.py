"""Store the fragments of a file or a frame."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import polars as pl
import sqlalchemy as sa

from ncc_pipeline.ahead import ahead
from ncc_pipeline.engine.preparation.projection import map_for
from ncc_pipeline.errors import NccError
from ncc_pipeline.formats.assembly import recordings
from ncc_pipeline.formats.reading import ReadOptions, Source, open_source
from ncc_pipeline.fragments import Fragments
from ncc_pipeline.pipeline.load_report import LoadReport, count_refused, count_stored
from ncc_pipeline.pipeline.naming import with_free_names
from ncc_pipeline.pipeline.progress import Progress, silent
from ncc_pipeline.pipeline.reloading import compare
from ncc_pipeline.settings import Settings, on_a_map, preset_of
from ncc_pipeline.store import locks, streams
from ncc_pipeline.store.database import Database, connect
from ncc_pipeline.store.input import stored_fragments, uses
from ncc_pipeline.store.streams import DEFAULT_STREAM, Stream

_CONFLICT = "an id that is stored already with other points at that time"


@dataclass
class Together:
    """What the files of one command have held so far. They may reuse each other's ids."""

    ids: set[str] = field(default_factory=set)
    names: list[str] = field(default_factory=list)
    spans: recordings.Spans = field(default_factory=dict)


def load(
    database: Database,
    points: Any,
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
    """Store the new fragments and those that have grown, in committed batches, and create the stream if need be.

    `points` is a path, or a Polars, pandas or Arrow frame.
    """
    source = open_source(points, ReadOptions(columns or {}, fps, encoding, format, time_unit, time_format, recording))
    return load_source(database, source, stream, progress)


def load_source(
    database: Database, source: Source, stream: str, progress: Progress = silent, together: Together | None = None
) -> LoadReport:
    report, conflicting = LoadReport(), 0
    with connect(database) as connection:
        target = streams.register(connection, stream, Settings(**source.settings_with({})))
        _check_suits(source, target, together or Together())
        for batch in ahead(source.fragments(target.settings)):
            target = adopt_map(connection, target, batch)
            conflicting += _store(connection, target, batch, source, report, together)
            progress("loading", len(batch), None)
        connection.commit()
    if conflicting:
        source.tally.refuse(_CONFLICT, conflicting, repr(report.conflicts[0]))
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


def _store(
    connection: sa.Connection,
    stream: Stream,
    batch: Fragments,
    source: Source,
    report: LoadReport,
    together: Together | None,
) -> int:
    """Commits. Returns the number of rows that conflict with those stored."""
    locks.lock_for_loading(connection, stream.name)
    batch = batch.with_first_timestamps()
    if together is not None:
        batch = _named_apart(connection, stream, batch, source, together)
    compared = compare(connection, stream, batch)
    table, state = compared.table, pl.col("state")
    if compared.revised is not None:
        stored_fragments.delete(connection, stream.name, compared.superseded)
        stored_fragments.insert(connection, stream.name, compared.revised)
    new = table.filter(state == "new")
    named = with_free_names(connection, stream, new, new["was_used"])
    stored_fragments.insert(connection, stream.name, batch.with_table(named))
    connection.commit()

    count_stored(report, new)
    renamed = named.filter(pl.col("fragment_id") != new["fragment_id"]).select("track_id", "fragment_id")
    source.tally.splits += [f"{track!r} from its stored namesake, as {name!r}" for track, name in renamed.rows()]
    known, conflicting = table.filter(state.is_in(["same", "grown", "edited"])), table.filter(state == "conflict")
    report.grown += known.filter(state == "grown").height
    report.stored += int(known["gained"].sum())
    report.unchanged += int((known["rows"] - known["gained"]).sum())
    report.conflicts += conflicting["fragment_id"].to_list()
    return int(conflicting["rows"].sum())


def _named_apart(
    connection: sa.Connection, stream: Stream, batch: Fragments, source: Source, together: Together
) -> Fragments:
    """An id that an earlier file gave to other points becomes `id@file`."""
    name, path = pl.col("fragment_id"), Path(source.name)
    label = f"{path.parent.name}/{path.name}" if together.names.count(path.name) > 1 else path.name
    reused = batch.table.filter(pl.Series([each in together.ids for each in batch.table["fragment_id"]]))
    states = compare(connection, stream, batch.with_table(reused)).table
    clashing = states.filter(pl.col("state").is_in(["new", "conflict"]))["fragment_id"]
    together.ids.update(batch.table["fragment_id"])
    named_so_before = uses.named(connection, stream.name, [f"{each}@{label}" for each in reused["fragment_id"]])
    apart = sorted({*clashing, *(each.removesuffix(f"@{label}") for each in named_so_before)})
    source.tally.splits += [f"{each!r} from its namesake in an earlier file" for each in apart]
    renamed = pl.when(name.is_in(clashing.implode())).then(name + "@" + label).otherwise(name)
    return batch.with_table(batch.table.with_columns(fragment_id=renamed))


def _check_suits(source: Source, stream: Stream, together: Together) -> None:
    if stream.source != stream.name:
        raise NccError(f"stream {stream.name!r} reads the fragments of {stream.source!r}; load them there")
    if source.timetable:
        raise NccError(
            f"{source.name} holds {len(source.spans):,} recordings that share a time axis, or have no image in common"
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
