"""The fragments, stored or pruned, that a tracker's id has become.

The first has the id as its name. The others name it in `track_id`, whose index finds them by time, so that no look-up
grows with how often the id was used.
"""

import polars as pl
import sqlalchemy as sa

from ncc_pipeline.store import bulk

_STORED = """
    SELECT fragment_id, first_timestamp, last_timestamp, sensor,
           CASE WHEN rejection IS NULL THEN 'stored' ELSE 'rejected' END AS kind
    FROM ncc.fragments
"""
# An earlier release kept the start of a pruned fragment only in its decision, by a clock that may be five seconds off.
_PRUNED = """
    SELECT fragment_id, coalesce(first_timestamp, (
        SELECT first_timestamp - 5 FROM ncc.decisions WHERE stream = :stream AND fragment_id = p.fragment_id
    ), last_timestamp), last_timestamp, NULL, 'pruned'
    FROM ncc.pruned_fragments p
"""
_AT_ONCE = 16  # more cameras than will show one id at the same time


def _uses(*choices: str) -> str:
    """Each choice is made in each table, so that its ORDER BY and LIMIT can follow an index."""
    tables = (_STORED, _PRUNED)
    return " UNION ALL ".join(f"({table} WHERE stream = :stream AND {each})" for each in choices for table in tables)


_NAMED = sa.text(f"""
    SELECT name, sensor FROM unnest(CAST(:names AS text[])) wanted(name),
    LATERAL ({_uses("fragment_id = name")} LIMIT 1) found
""")
# In most databases no id is ever used twice, and then the second look-up is not made.
_USED_IN = """
    SELECT fragment_id FROM {0} WHERE stream = :stream AND fragment_id = ANY (CAST(:tracks AS text[]))
    UNION ALL
    SELECT track FROM unnest(CAST(:tracks AS text[])) wanted(track),
    LATERAL (SELECT FROM {0} WHERE stream = :stream AND track_id = track ORDER BY last_timestamp LIMIT 1) found
    WHERE (SELECT min(track_id) FROM {0}) IS NOT NULL
"""
_USED = sa.text(" UNION ALL ".join(map(_USED_IN.format, ("ncc.fragments", "ncc.pruned_fragments"))))
_NEWEST_NUMBERED = """
    track_id = track AND left(fragment_id, length(stem)) = stem
    AND substr(fragment_id, length(stem) + 1) ~ '^#[0-9]{1,15}$' ORDER BY last_timestamp DESC LIMIT 1
"""
_LATEST = sa.text(f"""
    SELECT stem, max(substr(fragment_id, length(stem) + 2)::bigint)
    FROM unnest(CAST(:tracks AS text[]), CAST(:stems AS text[])) wanted(track, stem),
    LATERAL ({_uses(_NEWEST_NUMBERED)}) found GROUP BY stem
""")
_AROUND = (
    "fragment_id IN (track, name) AND (track_id IS NULL OR abs(first_timestamp - since - :reach) < 1e-4)",
    "track_id = track AND last_timestamp BETWEEN since AND until",
    f"track_id = track AND last_timestamp > until ORDER BY last_timestamp LIMIT {_AT_ONCE}",
)
_NEAR = sa.text(f"""
    SELECT place - 1, track, found.*
    FROM unnest(CAST(:tracks AS text[]), CAST(:names AS text[]), CAST(:since AS float8[]), CAST(:until AS float8[]))
         WITH ORDINALITY wanted(track, name, since, until, place),
    LATERAL ({_uses(*_AROUND)}) found
    WHERE first_timestamp <= until AND last_timestamp >= since
""")
_FOUND = {
    "place": pl.Int64,
    "track_id": pl.String,
    "fragment_id": pl.String,
    "first_timestamp": pl.Float64,
    "last_timestamp": pl.Float64,
    "sensor": pl.String,
    "kind": pl.String,
}


def named(connection: sa.Connection, stream: str, names: list[str]) -> dict[str, str | None]:
    """Those of these names that are taken, each with its fragment's sensor."""
    return dict(bulk.fetch(connection, _NAMED, {"stream": stream, "names": names})) if names else {}


def used(connection: sa.Connection, stream: str, tracks: pl.Series) -> pl.Series:
    """Whether each of these ids has become a fragment before."""
    with bulk.in_index_order(connection):
        found = bulk.fetch(connection, _USED, {"stream": stream, "tracks": tracks.unique().to_list()})
    return tracks.is_in([track for (track,) in found])


def latest_numbers(connection: sa.Connection, stream: str, tracks: dict[str, str]) -> dict[str, int]:
    """For each stem, given with its track, the n of its newest fragment `stem#n`, if it has one."""
    wanted = {"stream": stream, "stems": list(tracks), "tracks": list(tracks.values())}
    with bulk.in_index_order(connection):
        return dict(bulk.fetch(connection, _LATEST, wanted))


def near(connection: sa.Connection, stream: str, arriving: pl.DataFrame, reach: float = 0.0) -> pl.DataFrame:
    """The uses of each arriving fragment's track within `reach` seconds of it, oldest first.

    `place` is that fragment's row, and `kind` is stored, rejected or pruned.
    """
    wanted = {
        "stream": stream,
        "reach": reach,
        "tracks": arriving["track_id"].to_list(),
        "names": arriving["fragment_id"].to_list(),
        "since": (arriving["first_timestamp"] - reach).to_list(),
        "until": (arriving["last_timestamp"] + reach).to_list(),
    }
    with bulk.in_index_order(connection):
        found = bulk.fetch_frame(connection, _NEAR, wanted, _FOUND)
    return found.unique().sort("place", "first_timestamp", "fragment_id")
