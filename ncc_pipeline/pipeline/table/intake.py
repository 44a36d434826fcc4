"""Find the rows of a stream's table that are new or changed, and take them in.

The table is never written to, so its minutes are compared with our account of them. A minute is entered there in the
transaction that stores, holds or refuses each of its rows. So a run can be stopped at any moment, and what differs
from the account is exactly what the stream lacks.
"""

import math
import shlex
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import polars as pl
import sqlalchemy as sa

from ncc_pipeline.errors import DatabaseUnavailableError, NccError, StreamBusyError
from ncc_pipeline.formats.assembly.points import Tally
from ncc_pipeline.pipeline.table.feed import Feed, check_sample, recognise
from ncc_pipeline.pipeline.table.tracks import Tracks, periods
from ncc_pipeline.settings import Settings
from ncc_pipeline.store import locks, streams
from ncc_pipeline.store.database import in_our_words
from ncc_pipeline.store.input import held_rows, read_minutes
from ncc_pipeline.store.input.user_tables import Rows
from ncc_pipeline.store.streams import Stream

_POINTS_AT_ONCE = 500_000
_AHEAD = 86_400.0  # seconds that a final run reads past the server's clock; a later fragment would be rejected
_LEAP = 600.0  # seconds
_MOST_LONE_MINUTES = 10
_A_FEW_IDS = 3
_RIVAL = "an id that is stored already, far from there, at that time"
_AFTER_THE_PRUNE = "a time that was pruned before they came"

Period = tuple[float, float]
Warn = Callable[[str, str], None]  # about a stream


@dataclass(frozen=True)
class Window:
    """The part of the table in which a run looks for changes: from the look-back up to the server's clock."""

    since: float
    until: float
    newest: float | None  # row

    @classmethod
    def of(cls, connection: sa.Connection, source: Stream, feed: Feed, table: Rows, until: float) -> "Window":
        newest, seen = table.newest(connection, until=until), source.fed_through
        if newest is not None and seen is not None and newest < seen:  # the newest rows were deleted
            seen = read_minutes.newest(connection, source.name, newest)
        return cls(60.0 * read_minutes.minute_of((seen or 0.0) - feed.idle - feed.look_back), until, newest)

    def minutes(self, connection: sa.Connection, source: Stream, table: Rows) -> pl.DataFrame:
        return read_minutes.beside(connection, source.name, table.minutes(connection, self.since, self.until))


def has_news(connection: sa.Connection, source: Stream) -> bool:
    """Whether `take_in` would store or hold anything."""
    feed, now = Feed.of(source), streams.server_time(connection)
    table = feed.rows(connection)
    window = Window.of(connection, source, feed, table, now)
    if (
        window.newest is not None
        and read_minutes.read(connection, source.name, window.newest, window.newest).is_empty()
    ):
        return True  # without reading what may be a long backlog
    if window.minutes(connection, source, table)["differs"].any():
        return True
    return _is_quiet(source, feed, now) and held_rows.count_waiting(connection, source.name) > 0


def take_in(
    connection: sa.Connection,
    name: str,
    warn: Warn,
    *,
    final: bool = False,
    late_until: float | None = None,
    again: Period | None = None,
    wait: bool = True,
) -> None:
    """Read what is new in the table of a stream, in committed steps. `final` ends every track.

    Behind the look-back, it also reads what has changed up to `late_until`, and every row of the period `again`.
    """
    with locks.reading_table(connection, name, wait=wait):
        source, now = _with_layout(connection, streams.get(connection, name)), streams.server_time(connection)
        feed = Feed.of(source)
        feed.layout.check_suits(source.settings)
        tracks = Tracks(connection, source, feed, feed.rows(connection), now)
        window = Window.of(connection, source, feed, tracks.table, now + _AHEAD * final)
        minutes = window.minutes(connection, source, tracks.table)
        frontier = _frontier(tracks, minutes)
        has_ended = final or (not minutes["differs"].any() and _is_quiet(source, feed, now))
        ended_by = math.inf if has_ended else (window.newest or source.fed_through or 0.0) - feed.idle
        growing_from = (frontier or 0.0) - feed.idle - feed.look_back - tracks.absence

        wanted = _wanted(tracks, window, minutes, again or (None if late_until is None else (0.0, late_until)), again)
        for stretch in wanted.with_columns(part=pl.col("points").cum_sum() // _POINTS_AT_ONCE).partition_by("part"):
            rows, end = _read(tracks, stretch, window, warn), stretch["last"][-1]
            tracks.absorb(rows, ended_by if end == wanted["last"][-1] else min(ended_by, end - feed.idle), growing_from)
            feed = replace(feed, overlapping=feed.overlapping or feed.has_overlap(rows))
            reached = {"fed_through": min(end, frontier)} if frontier is not None and end >= window.since else {}
            streams.update(connection, name, feed=feed.stored(), fed_at=sa.func.clock_timestamp(), **reached)
            connection.commit()
        if wanted.is_empty():
            tracks.absorb(tracks.no_rows(), ended_by, growing_from)

        held_rows.expire(connection, name, growing_from)
        oldest = tracks.table.oldest(connection)
        read_minutes.forget_before(connection, name, window.since if oldest is None else oldest)
        if frontier != source.fed_through or feed.trusted_before:
            streams.update(connection, name, fed_through=frontier, feed=replace(feed, trusted_before=0.0).stored())
        connection.commit()


def take_in_or_warn(connection: sa.Connection, name: str, warn: Warn, *, wait: bool = False, **options: Any) -> None:
    """For those who can do without the table, which may be gone for a moment, closed to this role, or in use."""
    try:
        with in_our_words():
            if streams.get(connection, name).feed:
                take_in(connection, name, warn, wait=wait, **options)
    except StreamBusyError:
        pass
    except DatabaseUnavailableError:
        raise
    except NccError as error:
        warn(name, unreadable(name, error))


def unreadable(name: str, error: NccError) -> str:
    return f"Its table cannot be read: {error}. To read another: ncc stream set {shlex.quote(name)} --table NAME"


def _wanted(
    tracks: Tracks, window: Window, minutes: pl.DataFrame, older: Period | None, again: Period | None
) -> pl.DataFrame:
    """Of the window's minutes and those of an `older` period, the ones that differ or are to be read `again`."""
    connection, source, is_wanted = tracks.connection, tracks.source, pl.col("differs")
    if older:
        since, last = (60.0 * read_minutes.minute_of(each) for each in older)
        found = tracks.table.minutes(connection, since, min(last + 60, window.since))
        minutes = pl.concat([read_minutes.beside(connection, source.name, found), minutes])
    if again:
        is_wanted |= (pl.col("last") >= max(again[0], source.fixed_before)) & (pl.col("first") <= again[1])
    return minutes.filter(is_wanted)


def _is_quiet(source: Stream, feed: Feed, now: float) -> bool:
    """A table that has stopped growing moves no time forward, so the server's clock ends its last tracks."""
    return now - (source.fed_at or 0.0) >= feed.idle


def _with_layout(connection: sa.Connection, source: Stream) -> Stream:
    """A table that was empty is recognised again by its first rows, which may imply other settings."""
    old = Feed.of(source)
    if old.given is None or old.rows(connection).oldest(connection) is None:
        return source
    given = {name: getattr(source.settings, name) for name in old.given}
    feed = replace(recognise(connection, old.table, old.asked, given), idle=old.idle, look_back=old.look_back)
    check_sample(connection, feed, Settings(**feed.layout.settings_with(given)))
    if feed.layout.settings != old.layout.settings:
        settings = Settings(**feed.layout.settings_with(given))
        for member in streams.family(connection, source.name):
            if member.settings == source.settings and member.cursor == member.beginning:
                streams.change_settings(connection, member, settings)
    return streams.update(connection, source.name, feed=feed.stored())


def _frontier(tracks: Tracks, minutes: pl.DataFrame) -> float | None:
    """The time up to which the table counts as written, once the window's minutes are read.

    A track or two, alone and far past the rest, may have a wrong date. They must not hide the rows that follow.
    """
    previous = tracks.source.fed_through
    tail = minutes.filter(pl.col("first") < tracks.now).select("first", "last").tail(_MOST_LONE_MINUTES + 1).rows()
    for place, (first, last) in enumerate(tail):
        is_a_leap = previous is not None and first - previous > _LEAP and len(tail) - place <= _MOST_LONE_MINUTES
        if is_a_leap and tracks.table.count_ids(tracks.connection, first, tracks.now, _A_FEW_IDS) < _A_FEW_IDS:
            break
        previous = min(last, tracks.now)
    return previous


def _read(tracks: Tracks, minutes: pl.DataFrame, window: Window, warn: Warn) -> pl.DataFrame:
    """The usable rows of these minutes, which are entered in the account."""
    connection, source, tally = tracks.connection, tracks.source, Tally()
    # Where the results are gone too, nothing tells a row that was taken in from one that was not.
    was_read = (pl.col("rows_read") > 0) | (pl.col("last") < tracks.feed.trusted_before)
    readable = minutes.filter(~was_read | (pl.col("last") >= source.forgotten_before))["minute"]
    spans = [(since, min(end, window.until)) for since, end in periods(readable)] or [(0.0, 0.0)]
    points = pl.concat(tracks.table.read(connection, *span) for span in spans)
    rows = _but_for_rivals(tracks, tracks.usable(points, tally), window, tally)

    minute = pl.col("minute")
    read, usable = (
        minute.replace_strict(dict(each["minute"].value_counts().rows()), default=0) for each in (points, rows)
    )
    _enter(tracks, minutes.with_columns(unusable=read - usable), tally, warn)
    is_forgotten = minute.is_in(minutes.filter(was_read)["minute"].implode()) & (
        pl.col("timestamp") < source.forgotten_before
    )
    return rows.filter(~is_forgotten)


def _but_for_rivals(tracks: Tracks, rows: pl.DataFrame, window: Window, tally: Tally) -> pl.DataFrame:
    """A row may correct a stored point. It may not put another object in its place, as the table may have lost that."""
    seen = tracks.source.fed_through
    found = tracks.contradicting(rows.filter(pl.col("timestamp") <= (math.inf if seen is None else seen)))
    if found.height and seen is not None and (window.newest or 0.0) < seen - tracks.feed.look_back:
        raise NccError(
            f"the time in {tracks.feed.table} has started again, and the id {found['track_id'][0]!r} is at another"
            " place than it was then; give each recording a stream of its own"
        )
    kept = rows.join(found.filter("is_far"), ["track_id", "minute"], "anti")
    if kept.height < rows.height:
        tally.refuse(_RIVAL, rows.height - kept.height, f"id {found.filter('is_far')['track_id'][0]}")
    return kept


def _enter(tracks: Tracks, minutes: pl.DataFrame, tally: Tally, warn: Warn) -> None:
    """Record minutes as read, and tell of the rows in them that were refused."""
    source, gained, before = tracks.source, pl.col("rows") - pl.col("rows_read"), pl.col("refused")
    is_pruned = (pl.col("last") < source.fixed_before) | (pl.col("first") < source.forgotten_before)
    came_late = is_pruned & pl.col("differs") & (gained >= 0) & (pl.col("last") >= tracks.feed.trusted_before)
    commonest = [reason for reason, _ in tally.refused.most_common(1)]
    reasons = [f"{reason.partition(' (see')[0]} (first: {tally.examples[reason]})" for reason in commonest]
    refused = pl.when(came_late).then(before + gained.clip(1)).when(is_pruned).then(before).otherwise("unusable")
    account = minutes.with_columns(
        refused=refused,
        refusal=pl.coalesce(pl.when(came_late).then(pl.lit(_AFTER_THE_PRUNE)), *map(pl.lit, reasons), "refusal"),
        # They are told once, unless their minute was trimmed and may have others now.
        untold=refused - before * ((gained >= 0) | is_pruned),
    )
    read_minutes.record(tracks.connection, source.name, account)
    untold = account.filter(pl.col("untold") > 0).group_by("refusal", maintain_order=True).agg(pl.sum("untold"))
    for refusal, count in untold.rows():
        warn(source.name, f"Its table has {count:,} rows with {refusal}.")
