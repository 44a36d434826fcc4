"""Compare a file's fragments with those stored under the same ids at the same time. No stored point is ever lost."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import polars as pl
import sqlalchemy as sa

from ncc_pipeline.fragments import ATTRIBUTES, LENGTH, SCORE, Array, Fragments, T, with_spans
from ncc_pipeline.pipeline.naming import stem_of
from ncc_pipeline.store.input import stored_fragments, uses
from ncc_pipeline.store.streams import Stream

Row = dict[str, Any]


class Comparison(NamedTuple):
    """`table` is the batch's, with whether each fragment's id `was_used`, how many rows it `gained`, and its `state`.

    That is new, same, grown, edited (in its attributes alone) or conflict.
    """

    table: pl.DataFrame
    superseded: pl.Series  # the stored fragments that `revised` replaces
    revised: Fragments | None


class _Version(NamedTuple):
    row: Row
    points: Array


@dataclass
class _Stored:
    """The fragments that a batch meets, as it leaves them."""

    versions: dict[str, _Version]
    fixed_before: float
    superseded: set[str] = field(default_factory=set)

    def meet(self, arriving: _Version, found: list[Row]) -> tuple[str, int]:
        """The state of a fragment that overlaps these uses of its id, and the rows that it adds to them."""
        row, track = arriving.row, arriving.row["track_id"]
        if any(use["kind"] == "pruned" and _spans(use, row) for use in found):
            return "same", 0
        known = [self.versions[name] for use in found if (name := use["fragment_id"]) in self.versions]
        agreeing = [version for version in known if _agree(version.points, arriving.points)]
        if not agreeing:
            return "conflict" if any(_are_rivals(use, row) for use in found) else "new", 0
        points = _union([arriving.points, *(version.points for version in agreeing)])
        gained = points.shape[1] - _union([version.points for version in agreeing]).shape[1]
        longest = max(arriving, *agreeing, key=lambda version: version.points.shape[1]).row
        first = agreeing[0].row
        attributes = {name: first[name] if longest[name] is None else longest[name] for name in ATTRIBUTES}
        if not gained and (len(agreeing) > 1 or first | attributes == first):
            return "same", 0
        if any(version.row["last_timestamp"] < self.fixed_before for version in agreeing):
            return "conflict", 0
        for version in agreeing:
            self.superseded.add(version.row["fragment_id"])
            del self.versions[version.row["fragment_id"]]
        grown = first | attributes | {"track_id": track, "last_timestamp": points[T, -1]}
        self.versions[first["fragment_id"]] = _Version(grown, points)
        return ("grown", gained) if gained else ("edited", row["rows"])

    def revised(self) -> Fragments | None:
        changed = [version for name, version in self.versions.items() if name in self.superseded]
        if not changed:
            return None
        rows = [version.row | {"count": version.points.shape[1]} for version in changed]
        table = pl.DataFrame(rows, schema_overrides=ATTRIBUTES, infer_schema_length=None)
        return Fragments(with_spans(table), np.concatenate([version.points for version in changed], axis=1))


def compare(connection: sa.Connection, stream: Stream, batch: Fragments) -> Comparison:
    """The batch's table has `track_id` and `first_timestamp`."""
    table = batch.table.with_columns(was_used=uses.used(connection, stream.name, batch.table["track_id"]))
    suspects = (table["was_used"] | (table["fragment_id"] != table["track_id"])).arg_true()
    found = uses.near(connection, stream.name, table[suspects])
    held = stored_fragments.by_id(connection, stream, found["fragment_id"])
    versions = {row["fragment_id"]: _version(held, row) for row in held.table.iter_rows(named=True)}
    stored, outcomes = _Stored(versions, stream.fixed_before), [("new", 0)] * table.height
    for place, overlapping in found.rows_by_key("place", named=True).items():
        index = suspects[place]
        outcomes[index] = stored.meet(_version(batch, table.row(index, named=True)), overlapping)
    states = pl.DataFrame(outcomes, {"state": pl.String, "gained": pl.Int64}, orient="row")
    return Comparison(table.with_columns(states), pl.Series(list(stored.superseded), dtype=pl.String), stored.revised())


def _version(fragments: Fragments, row: Row) -> _Version:
    return _Version(row, fragments.points[:, row["start"] : row["stop"]])


def _spans(outer: Row, inner: Row) -> bool:
    return bool(
        outer["first_timestamp"] <= inner["first_timestamp"] and inner["last_timestamp"] <= outer["last_timestamp"]
    )


def _are_rivals(use: Row, arriving: Row) -> bool:
    """Two cameras, or two files of one load, may each have an id at once."""
    track = arriving["track_id"]
    if use["sensor"] and arriving["sensor"] and stem_of(arriving["fragment_id"], track) == track:
        return bool(use["sensor"] == arriving["sensor"])
    return stem_of(use["fragment_id"], track) == stem_of(arriving["fragment_id"], track)


def _keys(points: Array) -> list[bytes]:
    return list(map(bytes, np.ascontiguousarray(np.nan_to_num(points[:LENGTH].T) + 0.0)))


def _agree(stored: Array, arriving: Array) -> bool:
    """Whether, over the time that they share, one has every point of the other."""
    if np.array_equal(stored[:SCORE], arriving[:SCORE], equal_nan=True):
        return True
    since, until = max(np.nanmin(stored[T]), arriving[T, 0]), min(np.nanmax(stored[T]), arriving[T, -1])
    one, other = (set(_keys(each[:, (since <= each[T]) & (each[T] <= until)])) for each in (stored, arriving))
    return bool(one & other) and (one <= other or other <= one)


def _union(parts: list[Array]) -> Array:
    """Each point once, in order, and as the first part that has it."""
    if all(np.array_equal(part[:LENGTH], parts[0][:LENGTH]) for part in parts[1:]) and _is_in_order(parts[0]):
        return parts[0]
    points = np.concatenate(parts, axis=1)
    points = points[:, np.isfinite(points[:LENGTH]).all(axis=0) & (points[T] >= 0)]  # SQL may have stored others
    return points[:, np.unique(np.nan_to_num(points[:LENGTH]) + 0.0, axis=1, return_index=True)[1]]


def _is_in_order(points: Array) -> bool:
    return bool((np.diff(points[T]) > 0).all())
