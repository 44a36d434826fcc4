"""Make fragments of a table's rows, as they would be made of one file with every row that the table ever had.

What is known of an instant comes from the table if that still has it, else from the held rows, else from the stored
fragment. So trimming takes nothing away, and an update is seen.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import polars as pl
import sqlalchemy as sa

from ncc_pipeline.formats.assembly.identities import FEET_IN_A_DEGREE, longest_absence
from ncc_pipeline.formats.assembly.points import REPAIRED, Tally, into_fragments
from ncc_pipeline.formats.layouts import DEGREES, POSITION
from ncc_pipeline.fragments import ATTRIBUTES, TEXTS, Fragments, concatenated_ranges
from ncc_pipeline.pipeline.loading import adopt_map
from ncc_pipeline.pipeline.naming import with_free_names
from ncc_pipeline.pipeline.table.feed import Feed
from ncc_pipeline.settings import one_foot
from ncc_pipeline.store import locks
from ncc_pipeline.store.input import held_rows, stored_fragments, uses
from ncc_pipeline.store.input.held_rows import MINUTE
from ncc_pipeline.store.input.user_tables import Rows
from ncc_pipeline.store.streams import Stream

_INSTANT = ["track_id", "timestamp"]
_CHANNELS = ("length", "width", "confidence")  # of a box, after its time and place
_ANOTHER_OBJECT = 50.0  # feet or pixels
_FIRST, _LAST = pl.col("first_timestamp"), pl.col("last_timestamp")


def periods(minutes: pl.Series) -> Iterator[tuple[float, float]]:
    """Those that these minutes fill, in seconds."""
    ordered = minutes.unique().sort().to_numpy()
    for run in np.split(ordered, np.flatnonzero(np.diff(ordered) > 1) + 1) if len(ordered) else ():
        yield 60.0 * int(run[0]), 60.0 * int(run[-1] + 1)


@dataclass(frozen=True)
class Tracks:
    """Its rows have a `track_id`, a time, a place and the attributes. `now` is the server's time."""

    connection: sa.Connection
    source: Stream
    feed: Feed
    table: Rows
    now: float

    @property
    def absence(self) -> float:
        return longest_absence(self.source.settings, self.feed.layout.longest_absence)

    @property
    def _axes(self) -> tuple[str, ...]:
        return DEGREES if self.feed.layout.geometry == DEGREES else POSITION

    def usable(self, points: pl.DataFrame, tally: Tally) -> pl.DataFrame:
        """Screened points of the table, with their row's `minute`, and their `recording` if they have one."""
        return self.feed.screened(points, self.source.settings, tally)

    def no_rows(self) -> pl.DataFrame:
        kinds = {name: pl.String if name in TEXTS else pl.Float64 for name in ("timestamp", *self._axes, *ATTRIBUTES)}
        return pl.DataFrame(schema={"track_id": pl.String, **kinds})

    def absorb(self, fresh: pl.DataFrame, ended_by: float, growing_from: float) -> None:
        """Store the fragments that end by `ended_by`. Hold the rows of the rest, and of those that may still grow."""
        connection, name = self.connection, self.source.name
        fresh = fresh.select(self.no_rows().columns)
        held = held_rows.around(connection, name, fresh)
        recent = self._overlaid(fresh, held)
        if recent.is_empty():
            return
        # A track that is still under way costs only its newest rows, however long it is.
        due = self._split(recent)[1].table.filter(~self._goes_on(ended_by))["track_id"].unique()
        kept = pl.DataFrame({"track_id": due, "since": np.full(len(due), np.inf)})  # from when each one's rows are held
        if len(due):
            rows = recent.filter(pl.col("track_id").is_in(due.implode()))
            made = self._store(self._overlaid(rows, held_rows.of_tracks(connection, name, rows)), fresh, ended_by)
            growing = (
                made.filter(self._goes_on(min(growing_from, ended_by))).group_by("track_id").agg(since=_FIRST.min())
            )
            kept = kept.update(growing, on="track_id")
        news = _without(fresh, held, fresh.columns)
        is_wanted = pl.col("timestamp").is_between(pl.col("since").fill_null(0.0), self.now)
        wanted = recent.join(kept, "track_id", "left").filter(is_wanted)
        changed = wanted.with_columns(MINUTE).join(news.select("track_id", MINUTE), ["track_id", "minute"], "semi")
        held_rows.write(connection, name, changed.select(fresh.columns))
        held_rows.drop_before(connection, name, kept)
        held_rows.pass_through(connection, name, ended_by)

    def unknown(self, rows: pl.DataFrame) -> pl.DataFrame:
        """Those of these usable rows that are neither held nor in a fragment, stored or pruned."""
        rows, known = self._beside_the_known(rows)
        return _without(rows, known, [*_INSTANT, *self._axes])

    def contradicting(self, rows: pl.DataFrame) -> pl.DataFrame:
        """By `track_id` and `minute`, where these usable rows put an object at another place than is known.

        It `is_far` if that is too far, for most of the minute, to be a correction.
        """
        rows, known = self._beside_the_known(rows)
        both = rows.join(known, [*_INSTANT, "sensor"], nulls_equal=True, suffix="_known")
        apart = pl.max_horizontal((pl.col(axis) - pl.col(f"{axis}_known")).abs() for axis in self._axes)
        nearest = both.group_by(*_INSTANT, "minute").agg(apart=apart.min())
        far = _ANOTHER_OBJECT * (1 / FEET_IN_A_DEGREE if self._axes == DEGREES else one_foot(self.source.settings))
        found = nearest.group_by("track_id", "minute").agg(pl.max("apart"), is_far=pl.median("apart") > far)
        return found.filter(pl.col("apart") > 0)

    def _beside_the_known(self, rows: pl.DataFrame) -> tuple[pl.DataFrame, pl.DataFrame]:
        """The rows that are not held as they are, nor pruned; and the held and stored points of their tracks."""
        connection, like = self.connection, self.no_rows()
        held = held_rows.around(connection, self.source.name, rows.select(like.columns))
        rows = _without(rows, held, [*_INSTANT, *self._axes])
        if rows.is_empty():
            return rows, like
        found = self._near(rows, 0.0)
        stored = self._as_rows(stored_fragments.by_id(connection, self.source, found["fragment_id"]), found)
        return _outside(rows, found.filter(pl.col("kind") != "stored")), pl.concat([held, stored.select(like.columns)])

    def _goes_on(self, after: float) -> pl.Expr:
        """A fragment with a wrong date would never end. Once stored, it waits or is rejected like any other."""
        return _LAST.is_between(after, self.now, closed="right")

    def _store(self, rows: pl.DataFrame, fresh: pl.DataFrame, ended_by: float) -> pl.DataFrame:
        """Join rows to the stored fragments that they touch. Returns the table of all that they make, stored or not."""
        connection, source = self.connection, self.source
        locks.lock_for_loading(connection, source.name)
        found = self._near(rows, self.absence)
        stored = stored_fragments.by_id(connection, source, found["fragment_id"])
        is_settled = source.fixed_before > _LAST
        settled = self._as_rows(stored.with_table(stored.table.filter(is_settled)), found)
        rows = _without(_outside(rows, found.filter(pl.col("kind") != "stored")), settled, _INSTANT)
        stored = stored.with_table(stored.table.filter(~is_settled, degrees=self._axes == DEGREES))
        known = self._as_rows(stored, found)
        rows = self._overlaid(rows, known)
        if rows.is_empty():
            return self._split(rows)[1].table
        rows, made = self._split(self._as_the_table_has_them(rows, fresh))

        # One that has ended is stored. So is one that goes on, if it takes points from one that is.
        is_known = pl.col("fragment_id").is_in(rows.join(known, _INSTANT, "semi")["fragment_id"].unique().implode())
        ready = made.table.filter(~self._goes_on(ended_by) | is_known).join(_heirs(rows, known), "fragment_id", "left")
        source = adopt_map(connection, source, made)
        kept = ready.drop_nulls("stored_as").with_columns(fragment_id="stored_as")
        same = _unchanged(made.with_table(kept), stored)
        new = ready.filter(pl.col("stored_as").is_null())
        new = with_free_names(connection, source, new, uses.used(connection, source.name, new["track_id"]))
        is_changed = ~pl.col("fragment_id").is_in(same)
        stored_fragments.delete(connection, source.name, stored.table.filter(is_changed)["fragment_id"])
        stored_fragments.insert(connection, source.name, made.with_table(pl.concat([kept.filter(is_changed), new])))
        return made.table

    def _near(self, rows: pl.DataFrame, reach: float) -> pl.DataFrame:
        time = pl.col("timestamp")
        stay = (time.diff() > self.absence).fill_null(False).cum_sum()
        stays = (
            rows.sort(_INSTANT).group_by("track_id", stay).agg(first_timestamp=time.min(), last_timestamp=time.max())
        )
        found = uses.near(self.connection, self.source.name, stays.with_columns(fragment_id="track_id"), reach)
        return found.unique("fragment_id", keep="first", maintain_order=True)

    def _as_rows(self, stored: Fragments, found: pl.DataFrame) -> pl.DataFrame:
        """Each point has its fragment's attributes, and its name in `stored_as`."""
        starts, stops = stored.spans.T
        table = stored.table.join(found.select("fragment_id", "track_id"), "fragment_id", maintain_order="left")
        owners = table.rename({"fragment_id": "stored_as"})[np.repeat(np.arange(len(stored)), stops - starts)]
        points = zip(("timestamp", *self._axes, *_CHANNELS), stored.points[:, concatenated_ranges(starts, stops)])
        rows = owners.with_columns(pl.Series(name, values, nan_to_null=True) for name, values in points)
        like = self.no_rows()
        return rows.cast(like.schema).select(*like.columns, "stored_as").drop_nulls(["timestamp", *self._axes])

    def _as_the_table_has_them(self, rows: pl.DataFrame, fresh: pl.DataFrame) -> pl.DataFrame:
        """A fragment keeps only the median of its sizes, but the table has each one until it is trimmed."""
        older = _without(rows, fresh, _INSTANT).with_columns(MINUTE)
        for since, until in periods(older["minute"]):
            ids = older.filter(pl.col("timestamp").is_between(since, until))["track_id"].unique().to_list()
            again = self.usable(self.table.read(self.connection, since, until, ids), Tally()).select(rows.columns)
            rows = self._overlaid(again.join(older, _INSTANT, "semi"), rows)
        return rows

    def _overlaid(self, newer: pl.DataFrame, older: pl.DataFrame) -> pl.DataFrame:
        """Two cameras may each have an id at one instant."""
        if "sensor" in self.feed.columns:
            older = _without(_without(older, newer, [*_INSTANT, "sensor"]), newer, [*_INSTANT, *self._axes])
        else:
            older = _without(older, newer, _INSTANT)
        return pl.concat([newer, older.select(newer.columns)])

    def _split(self, rows: pl.DataFrame) -> tuple[pl.DataFrame, Fragments]:
        named = rows.with_columns(pl.lit(False).alias(REPAIRED), fragment_id="track_id")
        named, made = into_fragments(named, self.feed.layout, self.source.settings, _ignore, doubt_the_clock=False)
        return named, made.with_first_timestamps()


def _ignore(split: str) -> None:
    """A table's ids are reused as a matter of course, and `ncc.fragments.track_id` says which."""


def _without(rows: pl.DataFrame, others: pl.DataFrame, key: list[str]) -> pl.DataFrame:
    return rows.join(others.select(key), key, "anti", nulls_equal=True) if others.height else rows


def _outside(rows: pl.DataFrame, spans: pl.DataFrame) -> pl.DataFrame:
    """The rows that no span of their track covers."""
    if spans.is_empty():
        return rows
    reach = spans.sort(_FIRST).select("track_id", timestamp=_FIRST, covered_until=_LAST.cum_max().over("track_id"))
    rows = rows.sort("timestamp").join_asof(reach, on="timestamp", by="track_id", check_sortedness=False)
    return rows.filter(pl.col("timestamp") > pl.col("covered_until").fill_null(-1.0)).drop("covered_until")


def _heirs(rows: pl.DataFrame, known: pl.DataFrame) -> pl.DataFrame:
    """A stored fragment's name goes to the one that has its first point. If that has several, it takes the oldest."""
    firsts = known.sort("timestamp").unique("stored_as", keep="first")
    candidates = firsts.join(rows, _INSTANT, suffix="_made")
    likeness = pl.sum_horizontal(
        pl.col(name).eq_missing(pl.col(f"{name}_made")) for name in known.columns if f"{name}_made" in candidates
    )
    best = candidates.sort(likeness, "fragment_id", descending=[True, False]).unique("stored_as", keep="first")
    return best.sort("timestamp", "stored_as").unique("fragment_id", keep="first").select("fragment_id", "stored_as")


def _unchanged(made: Fragments, stored: Fragments) -> list[str]:
    both = made.table.join(stored.table, ["fragment_id", *ATTRIBUTES], nulls_equal=True, suffix="_stored")
    spans = both.select("fragment_id", "start", "stop", "start_stored", "stop_stored").rows()
    return [
        name
        for name, start, stop, *old in spans
        if np.array_equal(made.points[:, start:stop], stored.points[:, slice(*old)], equal_nan=True)
    ]
