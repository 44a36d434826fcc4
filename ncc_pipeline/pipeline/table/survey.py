"""What a stream's table holds that the stream does not, and how much of it may go. Nothing is written."""

import math
import shlex
from dataclasses import dataclass, field
from typing import Any

import polars as pl
import sqlalchemy as sa

from ncc_pipeline.errors import DatabaseUnavailableError, NccError, NotPermittedError
from ncc_pipeline.formats.assembly.points import Tally
from ncc_pipeline.formats.cells import columns
from ncc_pipeline.pipeline.table.feed import Feed
from ncc_pipeline.pipeline.table.intake import Window, unreadable
from ncc_pipeline.pipeline.table.tracks import Tracks, periods
from ncc_pipeline.store import streams
from ncc_pipeline.store.database import attempt
from ncc_pipeline.store.input import held_rows, read_minutes
from ncc_pipeline.store.input.user_tables import Rows
from ncc_pipeline.store.streams import Stream
from ncc_pipeline.times import iso

QUICK = 2_000_000  # rows that a quick look compares, at each end of the table

_MOST_COUNTED = 100_000  # of the rows with a wrong time, which every run counts
_DEARER = 10  # it is to look a row up among the fragments than to compare it with the account
_LAST_DATE = 2.5e11  # that Python can write


@dataclass
class Survey:
    """Counts are of rows. Every row before `trim_before` has been taken in, or refused with a reason."""

    name: str
    unread: int | None = None
    behind_look_back: int | None = None
    in_future: int | None = None
    undated: int | None = None
    refused: int | None = None
    tracks_under_way: int | None = None
    trim_before: str | None = None
    lag: float = 0.0
    problems: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    def facts(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name not in ("lag", "problems", "warnings")}


def survey(connection: sa.Connection, source: Stream, most: float = math.inf) -> Survey:
    """Of a table with more than twice `most` rows, only so many of the oldest and of the newest are compared."""
    feed = Feed.of(source)
    found = Survey(feed.table)
    try:
        with attempt(connection):
            tracks = Tracks(connection, source, feed, feed.rows(connection), streams.server_time(connection))
            window = Window.of(connection, source, feed, tracks.table, tracks.now)
            _look_ahead(found, tracks, window, most)
            _look_behind(found, tracks, window, most)
            _look_at_the_odd(found, tracks)
            found.refused, reason = read_minutes.refusals(connection, source.name)
    except DatabaseUnavailableError:
        raise
    except NotPermittedError:
        return Survey(
            feed.table,
            warnings=[f"This role may not read the table {feed.table}, so that is not checked. Grant it SELECT."],
        )
    except NccError as error:
        return Survey(feed.table, problems=[unreadable(source.name, error)])
    if found.refused:
        found.warnings.append(f"{found.refused:,} rows of its table were refused, the latest for {reason}.")
    return found


def cautions(connection: sa.Connection, source: Stream) -> list[str]:
    """The part of a survey that is cheap enough for every run. A table that cannot be read has none."""
    feed = Feed.of(source)
    found = Survey(feed.table)
    try:
        with attempt(connection):
            _look_at_the_odd(
                found, Tracks(connection, source, feed, feed.rows(connection), streams.server_time(connection))
            )
    except DatabaseUnavailableError:
        raise
    except NccError:
        return []
    return found.problems + found.warnings


def _look_ahead(found: Survey, tracks: Tracks, window: Window, most: float) -> None:
    connection, source, table = tracks.connection, tracks.source, tracks.table
    if most < math.inf and table.count(connection, window.since, window.until, int(most)) >= most:
        found.unread = int(most)
        oldest = table.oldest(connection, math.nextafter(source.fed_through or -1.0, math.inf), window.until)
        newest = window.newest
    else:
        has_gained = (pl.col("rows") >= pl.col("rows_read")) | (pl.col("last") > (source.fed_through or 0.0))
        changed = window.minutes(connection, source, table).filter("differs", has_gained)
        found.unread = int(changed.select((pl.col("rows") - pl.col("rows_read")).clip(1).sum()).item())
        oldest, newest = changed.select(pl.min("first"), pl.max("last")).row(0)
    found.tracks_under_way = held_rows.count_waiting(connection, source.name)
    quiet_since = source.fed_at or source.created_at
    if oldest is not None and newest is not None:
        oldest = max(oldest, min(source.fed_through or 0.0, newest))
        # Rows do not say when they came. But one that is dated after our last look cannot have come much later.
        found.lag = max(newest, tracks.now * (oldest >= quiet_since - tracks.feed.look_back)) - oldest
    elif found.tracks_under_way:
        found.lag = max(0.0, tracks.now - quiet_since - tracks.feed.idle)


def _look_behind(found: Survey, tracks: Tracks, window: Window, most: float) -> None:
    connection, source = tracks.connection, tracks.source
    spans = _ends(read_minutes.read(connection, source.name, until=window.since), window.since, most)
    minutes = pl.concat(tracks.table.minutes(connection, *span) for span in spans)
    is_trusted = pl.col("last") < tracks.feed.trusted_before
    changed = read_minutes.beside(connection, source.name, minutes).filter("differs", ~is_trusted)
    gained = pl.col("rows") - pl.col("rows_read")
    # A minute that has lost rows was trimmed, but may have got others too.
    thinned = changed.filter(gained < 0, pl.col("last") >= source.forgotten_before)
    looked_up = thinned.filter(pl.col("points").cum_sum().shift(fill_value=0) < most / _DEARER)
    late = [changed.filter(gained >= 0).select("minute", count=gained.clip(1))]
    for period in periods(looked_up["minute"]):
        rows = tracks.unknown(tracks.usable(tracks.table.read(connection, *period), Tally()))
        late.append(rows.group_by("minute").agg(count=pl.len().cast(pl.Int64)))
    first, last, found.behind_look_back = (
        pl.concat(late).select(a=pl.min("minute"), b=pl.max("minute"), c=pl.sum("count")).row(0)
    )

    unchecked = [60.0 * minute for minute in (first, *thinned["minute"][looked_up.height :][:1]) if minute is not None]
    if safe := min([spans[0][1], *unchecked]):
        found.trim_before = iso(safe)
    if found.behind_look_back:
        command = f"ncc backfill --stream {shlex.quote(source.name)} --from {60 * first} --to {60 * last + 60}"
        found.problems.append(
            f"At least {found.behind_look_back:,} rows of its table came, or changed, behind the look-back."
            f" To take them in: {command}"
        )


def _ends(account: pl.DataFrame, until: float, most: float) -> list[tuple[float, float]]:
    """The time before `until`, without the middle if that has `most` rows on each side."""
    rows = pl.col("rows")
    middle = account.filter(rows.cum_sum() > most, rows.cum_sum(reverse=True) > most)["minute"]
    return [(0.0, 60.0 * middle[0]), (60.0 * (middle[-1] + 1), until)] if len(middle) else [(0.0, until)]


def _look_at_the_odd(found: Survey, tracks: Tracks) -> None:
    connection, feed, table = tracks.connection, tracks.feed, tracks.table
    found.undated = table.count_undated(connection, _MOST_COUNTED)
    if found.undated:
        found.warnings.append(
            f"{_at_least(found.undated)} rows of its table are left out, as their time is NULL, NaN or negative."
        )
    found.in_future = _count_future(connection, table, tracks.now)
    if found.in_future and (newest := table.newest(connection, tracks.now)):
        found.warnings.append(
            f"{_at_least(found.in_future)} rows of its table lie in the future by the server's clock, up to"
            f" {iso(min(newest, _LAST_DATE))}, and wait. Times without a zone are read as UTC, and not as local time."
        )
    if feed.overlapping:
        found.problems.append(f"Objects of different recordings are being joined: {feed.overlap_in_words()}.")
    if not feed.reading and (unit := columns.name_and_unit(feed.columns.get("x", ""))[1]) not in (
        None,
        tracks.source.settings.units,
    ):
        found.problems.append(
            f"Its table's {feed.columns['x']!r} is in {unit}, and is taken for {tracks.source.settings.units},"
            " as when the stream was made. A new stream on that table reads it rightly."
        )


def _count_future(connection: sa.Connection, table: Rows, now: float) -> int:
    """A tracker's clock may be a little ahead."""
    return table.count(connection, now + 60, math.inf, _MOST_COUNTED)


def _at_least(count: int) -> str:
    return f"{count:,}" + " or more" * (count == _MOST_COUNTED)
