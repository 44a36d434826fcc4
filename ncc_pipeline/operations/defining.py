"""Creating a stream, and changing its settings or its table."""

import logging
import math
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any, NamedTuple

import polars as pl
import sqlalchemy as sa

from ncc_pipeline.errors import NccError
from ncc_pipeline.formats.cells.columns import spelled_out
from ncc_pipeline.formats.detection.description import Extent, describe
from ncc_pipeline.formats.layouts import DEGREES
from ncc_pipeline.operations import retention
from ncc_pipeline.pipeline.notices import Warner
from ncc_pipeline.pipeline.table import intake
from ncc_pipeline.pipeline.table.feed import IDLE, LOOK_BACK, Feed, check_sample, check_waits, recognise
from ncc_pipeline.settings import FREE_TO_CHANGE, Settings, chosen, given, on_a_map
from ncc_pipeline.store import locks, streams
from ncc_pipeline.store.database import Database, connect, in_our_words
from ncc_pipeline.store.input import read_minutes, user_tables
from ncc_pipeline.store.streams import Stream
from ncc_pipeline.times import Instant, epoch_seconds

log = logging.getLogger(__name__)


class TableChanges(NamedTuple):
    """What is None, or empty, stays as it is."""

    table: str | None = None
    columns: Mapping[str, str] = {}
    time_unit: str | None = None
    fps: float | None = None
    idle: float | None = None
    look_back: float | None = None

    @property
    def reading(self) -> dict[str, Any]:
        options = {"columns": spelled_out(self.columns), "time_unit": self.time_unit, "fps": self.fps}
        return {name: value for name, value in options.items() if value not in (None, {})}


def create_stream(
    database: Database,
    name: str,
    settings: Settings | None = None,
    *,
    source: str | None = None,
    since: Instant | None = None,
    table: str | None = None,
    columns: Mapping[str, str] | None = None,
    time_unit: str | None = None,
    fps: float | None = None,
    idle: float = IDLE,
    look_back: float = LOOK_BACK,
) -> None:
    """Create a stream, or change the settings of one that has no results yet. Doing it twice changes nothing.

    With a `source` it reads that stream's fragments, those that end from `since` on, and has its
    settings unless others are given. With a `table` it takes in each track there that has had no row
    for `idle` seconds, and finds rows that commit up to `look_back` seconds late.
    """
    reading = TableChanges(table, columns or {}, time_unit, fps).reading
    if since is not None and source is None:
        raise NccError("`since` selects among the fragments of a source, so it needs one")
    if table is None and reading:
        raise NccError("columns, a unit of time and a frame rate describe a table, so they need one")
    if table is not None and source is not None:
        raise NccError("a stream reads a table or another stream, not both")
    start = max(0.0, epoch_seconds(since, 0.0))
    with connect(database) as connection:
        origin = None if source is None else streams.get(connection, source)
        settings = settings or (origin.settings if origin else Settings())
        _check_link_cost(settings)
        existing, feed = streams.find(connection, name), None
        if existing and (existing.source, existing.beginning.timestamp) != (origin.source if origin else name, start):
            raise NccError(f"stream {name!r} exists already, and reads other fragments")
        if table is not None:
            feed = replace(_first_feed(connection, existing, table, reading, settings), idle=idle, look_back=look_back)
            if not (existing and _is_as_it_has_run(existing, settings)):
                settings = Settings(**feed.layout.settings_with(given(settings)))
        if existing and existing.settings.crs and not settings.crs:  # it has found its map since
            settings = on_a_map(settings, existing.settings.crs)
        if existing:
            streams.change_settings(connection, existing, settings)
        elif origin is None:
            streams.register(connection, name, settings)
        elif name == origin.source or name in streams.names(connection):
            raise NccError(f"stream {name!r} has fragments of its own, so it cannot read those of {source!r}")
        else:
            streams.derive(connection, name, settings, origin, start)
        if feed:
            _attach(connection, streams.get(connection, name), feed)
        connection.commit()
        if origin and (created := streams.get(connection, name)).cursor == created.beginning:
            streams.announce_all(connection, created)
            connection.commit()


def change_stream(
    database: Database, name: str, changes: Mapping[str, Any], table: TableChanges = TableChanges()
) -> None:
    """`changes` are settings. All of it happens, or none."""
    with connect(database) as connection:
        stream = streams.get(connection, name)
        if table != TableChanges() and stream.source != name:
            raise NccError(f"stream {name!r} reads the fragments of {stream.source!r}; change that one's table")
        if table.table and stream.fed_through is not None:
            _read_to_its_end(connection, name)
        with locks.reading_table(connection, stream.source):
            stream = streams.register(connection, name, stream.settings)
            settings = _changed(stream.settings, changes)
            _check_link_cost(settings)
            stream = streams.change_settings(connection, stream, settings)
            if stream.feed or table != TableChanges():
                _attach(connection, stream, _changed_feed(connection, stream, table, changes))
            connection.commit()
        for hindrance in retention.hindrances(connection, stream):
            Warner().warn(name, hindrance)


def _read_to_its_end(connection: sa.Connection, name: str) -> None:
    """The table that a stream leaves, unless that is gone."""
    with suppress(NccError), in_our_words():
        intake.take_in(connection, name, Warner().warn, late_until=math.inf)


def _changed(settings: Settings, changes: Mapping[str, Any]) -> Settings:
    """Another preset or unit brings its own defaults, and what was chosen stays."""
    if all(changes.get(name, getattr(settings, name)) == getattr(settings, name) for name in ("preset", "units")):
        return Settings(**settings.model_dump() | dict(changes))
    kept = chosen(settings) | ({} if "pixels" in (settings.units, *changes.values()) else {"preset": settings.preset})
    if "preset" in changes and "pixels" not in (settings.units, changes["preset"]):
        kept["units"] = settings.units  # which its fragments are in
    return Settings(**kept | dict(changes))


def _is_as_it_has_run(stream: Stream, settings: Settings) -> bool:
    """Then a table implies nothing, and its lengths are converted as a file's would be."""
    old, new = (each.model_dump(exclude=FREE_TO_CHANGE) for each in (stream.settings, settings))
    return stream.cursor != stream.beginning and old == new


def _check_link_cost(settings: Settings) -> None:
    if settings.link_cost:
        from ncc_pipeline.engine.association.custom_costs import installed_link_cost

        installed_link_cost(settings.link_cost)


def _first_feed(
    connection: sa.Connection, existing: Stream | None, table: str, reading: Mapping[str, Any], settings: Settings
) -> Feed:
    """That which the stream has, if it is asked for again."""
    if not (existing and existing.feed):
        return recognise(connection, table, reading, given(settings))
    old = Feed.of(existing)
    if user_tables.find(connection, table).identifier.as_string() == old.table and old.reading and reading == old.asked:
        return old if old.given is None else replace(old, given=list(given(settings)))
    new = recognise(connection, table, reading, given(settings))
    # An earlier release knew fewer columns, and kept no record of what was asked.
    same_columns = all(old.columns.get(field, column) == column for field, column in reading.get("columns", {}).items())
    if (new.table, new.per_second) != (old.table, old.per_second) or not (
        new.columns == old.columns if old.reading else same_columns
    ):
        raise NccError(
            f"stream {existing.name!r} exists already, and reads {old.table} in another way; see `ncc stream set`"
        )
    return old


def _changed_feed(connection: sa.Connection, stream: Stream, table: TableChanges, changes: Mapping[str, Any]) -> Feed:
    if not (stream.feed or table.table):
        raise NccError(f"stream {stream.name!r} reads no table; name one with --table")
    feed = old = Feed.of(stream) if stream.feed else Feed("", {})
    if table.table or table.reading:
        name = table.table or old.table
        present = user_tables.find(connection, name).types
        asked = old.asked if old.reading else {"columns": old.columns, "time_unit": old.time_unit}
        columns = {field: column for field, column in old.columns.items() if column in present and "_of_" not in field}
        columns = {field: column for field, column in columns.items() if column not in table.columns.values()}
        reading = asked | table.reading | {"columns": columns | spelled_out(table.columns)}
        feed = recognise(connection, name, reading, {"preset": stream.settings.preset, "units": stream.settings.units})
        if feed.given is not None:  # it is empty, so its first rows are yet to be checked
            feed = replace(feed, given=list(Settings.model_fields) if old.given is None else old.given)
        if stream.fed_through is not None and (feed.layout.geometry == DEGREES) != (old.layout.geometry == DEGREES):
            raise NccError(f"of the tables {old.table} and {feed.table}, only one is in degrees; make a new stream")
        if stream.feed and not old.reading:
            feed = replace(feed, reading={}, trusted_before=old.trusted_before) if feed.columns == old.columns else feed
        _warn_of_other_rows(connection, stream, feed)
        # The account stays, so that only the minutes that differ from the old table's are read.
        streams.update(connection, stream.name, fed_through=None)
    return replace(
        feed,
        given=feed.given if feed.given is None else sorted({*feed.given, *changes}),
        idle=old.idle if table.idle is None else table.idle,
        look_back=old.look_back if table.look_back is None else table.look_back,
    )


def _warn_of_other_rows(connection: sa.Connection, stream: Stream, feed: Feed) -> None:
    minutes = feed.rows(connection).minutes(connection, 0.0, stream.fed_through or 0.0)
    both = read_minutes.beside(connection, stream.name, minutes.head(-1))  # the last may have been cut short
    if other := both.filter("differs", pl.col("rows") >= pl.col("rows_read"))["rows"].sum():
        Warner().warn(
            stream.name,
            f"{feed.table} has {other:,} rows, in the time that was read already, that differ from those read then."
            " Any with another time or id will be taken in beside the stored ones."
            " For a clean start, make a new stream.",
        )


def _attach(connection: sa.Connection, stream: Stream, feed: Feed) -> None:
    check_waits(feed.idle, feed.look_back)
    try:
        feed.layout.check_suits(stream.settings)
    except NccError as error:
        raise NccError(f"the table {feed.table}: {error}") from None
    old = Feed.of(stream) if stream.feed else None
    streams.update(connection, stream.name, feed=feed.stored())
    if old and (old.table, old.columns, old.per_second) == (feed.table, feed.columns, feed.per_second):
        return
    check_sample(connection, feed, stream.settings)
    units = stream.settings.units + " (assumed)" * (not feed.layout.units and stream.settings.units == "feet")
    lengths = "" if feed.layout.geometry == DEGREES else f"; in {units}"
    log.info("%s is %s%s", feed.table, describe(feed.layout, units, Extent())[0], lengths)
    if index := feed.rows(connection).wanted_index(connection):
        log.info("Runs read only new rows if the table (or that behind the view) has this index:\n  %s;", index)
