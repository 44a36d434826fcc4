"""Counts and checks that describe the state of a stream."""

from typing import Any

import sqlalchemy as sa

from ncc_pipeline.store.streams import Stream

FATES = ("waiting", "in_trajectory", "excluded", "rejected", "too_late")

_IN_ORDER = "FROM ncc.fragments WHERE stream = :source AND rejection IS NULL"
_NO_POINTS = """
    t.trajectory_id IS NOT NULL AND t.pending_piece IS NULL
    AND (SELECT true FROM ncc.pieces p WHERE (p.stream, p.trajectory_id) = (t.stream, t.trajectory_id) LIMIT 1) IS NULL
"""
_FATES = sa.text("""
    SELECT fate, count(*) AS fragments, count(note) AS noted FROM ncc.fragment_fates WHERE stream = :stream GROUP BY 1
""")
_EXCEPTIONS = "SELECT count(*) FROM ncc.decisions WHERE stream = :stream AND exceptions > 0"
_PENDING = "SELECT count(*) FROM ncc.trajectories WHERE stream = :stream AND pending_piece IS NOT NULL"
# Only the fragments are indexed by stream, so the rest is found through them.
_COUNTS = sa.text(f"""
    SELECT count(t.provisional) AS total, count(*) FILTER (WHERE t.provisional) AS provisional,
           ({_PENDING}) AS awaiting_reconstruction, count(d.duplicate_of) AS duplicates,
           ({_EXCEPTIONS}) AS exceptions, count(*) FILTER (WHERE {_NO_POINTS}) AS without_points
    FROM (
        SELECT fragment_id FROM ncc.fragments WHERE stream = :source AND rejection IS NULL
        UNION SELECT fragment_id FROM ncc.pruned_fragments WHERE stream = :source AND last_timestamp >= 0
        UNION SELECT fragment_id FROM ncc.inbox WHERE removed AND stream || '' = :stream
    ) f
    CROSS JOIN LATERAL (SELECT * FROM ncc.decisions WHERE stream = :stream AND fragment_id = f.fragment_id LIMIT 1) d
    LEFT JOIN LATERAL (
        SELECT * FROM ncc.trajectories
        WHERE d.position = 0 AND stream = :stream AND trajectory_id = d.fragment_id LIMIT 1
    ) t ON true
""")
_SAMPLE_WITHOUT_POINTS = sa.text(f"""
    SELECT count(*) FROM (
        (SELECT fragment_id {_IN_ORDER} ORDER BY last_timestamp LIMIT 200)
        UNION (SELECT fragment_id {_IN_ORDER} AND last_timestamp <= :cursor ORDER BY last_timestamp DESC LIMIT 200)
    ) f, LATERAL (SELECT * FROM ncc.trajectories WHERE stream = :stream AND trajectory_id = f.fragment_id LIMIT 1) t
    WHERE {_NO_POINTS}
""")
_LAG = sa.text("""
    WITH due AS NOT MATERIALIZED (
        SELECT * FROM ncc.inbox
        WHERE stream = :stream AND last_timestamp BETWEEN :repairable_from AND date_part('epoch', now())
    )
    SELECT greatest(
        0,
        (SELECT max(last_timestamp) - greatest(min(last_timestamp), :cursor) FROM due),
        (
            SELECT date_part('epoch', now() - min(received_at))
            FROM (SELECT * FROM due ORDER BY last_timestamp LIMIT 20) oldest,
            LATERAL (SELECT * FROM ncc.fragments WHERE stream = :source AND fragment_id = oldest.fragment_id LIMIT 1) f
            WHERE NOT EXISTS (SELECT FROM ncc.decisions WHERE stream = :stream AND fragment_id = oldest.fragment_id)
        ),
        (
            SELECT date_part('epoch', now() - r.finished_at) FROM ncc.runs r WHERE r.run_id = (
                SELECT changed_run FROM ncc.trajectories WHERE stream = :stream AND pending_piece IS NOT NULL
                ORDER BY first_timestamp LIMIT 1
            )
        )
    )
""")
_AHEAD = sa.text("SELECT count(*) FROM ncc.inbox WHERE stream = :stream AND last_timestamp > date_part('epoch', now())")
_REMOVALS = sa.text("""
    SELECT count(DISTINCT fragment_id) FROM ncc.inbox WHERE stream = :stream AND removed AND last_timestamp <= :cursor
""")
_LAST_RUN = sa.text("""
    SELECT run_id, kind, status, started_at::text, error
    FROM ncc.runs WHERE stream = :stream ORDER BY run_id DESC LIMIT 1
""")
_BATCHES = sa.text("""
    SELECT cursor_timestamp, b.fragments, graph_nodes, graph_edges, seconds
    FROM ncc.batches b JOIN ncc.runs USING (run_id)
    WHERE stream = :stream AND NOT replay AND cursor_timestamp >= :start ORDER BY cursor_timestamp
""")
_INCONSISTENCIES = {
    "fragments have neither a decision nor a place in the queue": """
        SELECT FROM ncc.fragment_fates f WHERE stream = :stream AND fate = 'waiting' AND NOT EXISTS (
            SELECT FROM ncc.inbox i WHERE (i.stream, i.fragment_id) = (f.stream, f.fragment_id)
        )""",
    "decisions are about fragments that do not exist": """
        SELECT FROM ncc.decisions d WHERE stream = :stream AND NOT EXISTS (
            SELECT FROM ncc.fragments f WHERE (f.stream, f.fragment_id) = (:source, d.fragment_id)
        ) AND NOT EXISTS (
            SELECT FROM ncc.pruned_fragments f WHERE (f.stream, f.fragment_id) = (:source, d.fragment_id)
        )""",
    "fragments are not in the trajectory of their predecessor or original": """
        SELECT FROM ncc.decisions d
        LEFT JOIN ncc.decisions other
               ON other.stream = :stream AND other.fragment_id = coalesce(d.predecessor_id, d.duplicate_of)
        WHERE d.stream = :stream AND d.trajectory_id IS NOT NULL AND (d.trajectory_id, d.position) IS DISTINCT FROM (
            CASE WHEN other.fragment_id IS NULL THEN d.fragment_id ELSE other.trajectory_id END,
            coalesce(other.position + (d.predecessor_id IS NOT NULL)::int, 0)
        )""",
    "fragments have two successors": """
        SELECT FROM ncc.decisions WHERE stream = :stream AND predecessor_id IS NOT NULL
        GROUP BY predecessor_id HAVING count(*) > 1""",
    "trajectories do not match their fragments": """
        SELECT FROM (SELECT * FROM ncc.trajectories WHERE stream = :stream) t
        FULL JOIN (
            SELECT trajectory_id, min(first_timestamp) AS first, max(last_timestamp) AS last
            FROM ncc.trajectory_fragments WHERE stream = :stream GROUP BY 1
        ) f USING (trajectory_id)
        WHERE (t.first_timestamp, t.last_timestamp) IS DISTINCT FROM (f.first, f.last)""",
    "trajectories have no points, and are not waiting for them": """
        SELECT FROM ncc.trajectories t WHERE stream = :stream AND pending_piece IS NULL AND NOT EXISTS (
            SELECT FROM ncc.pieces p WHERE (p.stream, p.trajectory_id) = (t.stream, t.trajectory_id)
        )""",
}


def fates(connection: sa.Connection, stream: Stream) -> tuple[dict[str, int], int]:
    """Fragments per fate, and how many were repaired."""
    rows = connection.execute(_FATES, {"stream": stream.name}).all()
    repaired = sum(row.noted for row in rows if row.fate != "rejected")
    return dict.fromkeys(FATES, 0) | {row.fate: row.fragments for row in rows}, repaired


def counts(connection: sa.Connection, stream: Stream) -> dict[str, int]:
    return dict(connection.execute(_COUNTS, _about(stream)).one()._asdict())


def _about(stream: Stream) -> dict[str, Any]:
    progress = {"cursor": stream.cursor.timestamp, "repairable_from": stream.repairable_from}
    return {"stream": stream.name, "source": stream.source, **progress}


def exceptions(connection: sa.Connection, stream: Stream, since: float) -> int:
    """To the certificate."""
    return (
        connection.scalar(sa.text(f"{_EXCEPTIONS} AND last_timestamp >= :since"), _about(stream) | {"since": since})
        or 0
    )


def lag(connection: sa.Connection, stream: Stream) -> float:
    """Seconds that work has waited, or that the waiting fragments span, whichever is more."""
    return connection.scalar(_LAG, _about(stream)) or 0.0


def ahead_of_the_clock(connection: sa.Connection, stream: Stream) -> int:
    return connection.scalar(_AHEAD, _about(stream)) or 0


def has_lost_points(connection: sa.Connection, stream: Stream) -> bool:
    """By a look at its oldest and newest trajectories."""
    return bool(connection.scalar(_SAMPLE_WITHOUT_POINTS, _about(stream)))


def unrepaired_edits(connection: sa.Connection, stream: Stream) -> int:
    return connection.scalar(_REMOVALS, _about(stream)) or 0


def last_run(connection: sa.Connection, stream: Stream) -> dict[str, Any] | None:
    row = connection.execute(_LAST_RUN, {"stream": stream.name}).first()
    return dict(row._asdict()) if row else None


def batches(connection: sa.Connection, stream: Stream, start: float) -> list[dict[str, Any]]:
    """The log of the batches that moved the cursor, from a data time on."""
    return [dict(row._asdict()) for row in connection.execute(_BATCHES, {"stream": stream.name, "start": start})]


def inconsistencies(connection: sa.Connection, stream: Stream) -> list[str]:
    found = []
    for problem, query in _INCONSISTENCIES.items():
        counted = sa.text(f"SELECT count(*) FROM ({query}) found")
        if count := connection.scalar(counted, _about(stream)):
            found.append(f"{count:,} {problem}")
    return found
