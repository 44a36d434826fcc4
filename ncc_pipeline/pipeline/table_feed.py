"""Copy the tracks that have ended from the user's own table, as loading that table as a file would."""

import logging
import math
from dataclasses import asdict, dataclass
from typing import Any

import polars as pl
import sqlalchemy as sa

from ncc_pipeline.formats.reading import frame_source
from ncc_pipeline.pipeline.loading import LoadReport, adopt_map, count_refused, store_batch
from ncc_pipeline.store import stored_fragments, streams, user_tables
from ncc_pipeline.store.streams import Stream
from ncc_pipeline.store.user_tables import Tracks

_ROWS_AT_ONCE = 500_000
_ALL_TIME = (0.0, 1e11)

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Feed:
    """A track has ended once it has had no row for `idle` seconds. Rows may commit up to `look_back` seconds late."""

    table: str  # quoted as in SQL
    columns: dict[str, str]
    per_second: float = 1.0
    idle: float = 5.0
    look_back: float = 60.0

    def stored(self) -> dict[str, Any]:
        return asdict(self)

    def tracks(self, connection: sa.Connection) -> Tracks:
        tracks = Tracks(user_tables.find(connection, self.table), self.columns, self.per_second)
        tracks.check()
        return tracks


def take_in(
    connection: sa.Connection, stream: Stream, *, final: bool = False, period: tuple[float, float] | None = None
) -> Stream:
    """Read what is new in the table, and also a `period` if one is given. `final` takes tracks that are not idle."""
    assert stream.feed
    feed = Feed(**stream.feed)
    tracks = feed.tracks(connection)
    newest = tracks.newest(connection, None if final else streams.server_time(connection))
    if newest is None:
        return stream
    through, quiet = user_tables.watermark(connection, stream.name)
    # A table that has stopped growing moves no time forward, so the server's clock ends its last tracks.
    ended_by = math.inf if final or (newest == through and quiet >= feed.idle) else newest - feed.idle
    seen = through or 0.0
    if seen > newest:  # rows with a wrong date were deleted
        seen = (stored_fragments.newest(connection, stream, newest) or stream.beginning).timestamp
    periods = [(seen - feed.idle - feed.look_back, newest), *([period] if period else [])]
    for since, until in periods:
        bounds = max(since, stream.fixed_before, _ALL_TIME[0]), min(until, newest, _ALL_TIME[1])
        stream = _copy(connection, stream, tracks, tracks.active(connection, *bounds), ended_by)
    if newest != through:
        stream = streams.update(connection, stream.name, fed_through=newest, fed_at=sa.func.clock_timestamp())
    connection.commit()
    return stream


def _copy(connection: sa.Connection, stream: Stream, tracks: Tracks, active: pl.DataFrame, ended_by: float) -> Stream:
    ended = active.drop_nulls("id").filter(pl.col("last") <= ended_by)
    for share in ended.with_columns(share=pl.col("rows").cum_sum() // _ROWS_AT_ONCE).partition_by("share"):
        source, report = frame_source(tracks.points(connection, share["id"].to_list()), from_a_table=True), LoadReport()
        for batch in source.fragments(stream.settings):
            stream = adopt_map(connection, stream, batch)
            store_batch(connection, stream, batch, report, overwrite=True)
        if report.conflicts:
            log.warning(
                "In the table of stream %r, %r changed after its time was pruned", stream.name, report.conflicts[0]
            )
        for refusal in count_refused(report, source).refusals:
            log.warning("The table of stream %r has %s", stream.name, refusal)
    return stream
