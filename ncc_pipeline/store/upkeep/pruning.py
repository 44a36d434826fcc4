"""Dropping old fragments, and old results, a bounded step at a time.

A stream and those that read its fragments are a *family*. A fragment goes once its trajectory has ended in all of them.
"""

from typing import Any, NamedTuple

import sqlalchemy as sa

from ncc_pipeline.store.streams import Cursor

STEP = 5000  # fragments

_IS_DONE = """
    NOT EXISTS (
        SELECT FROM unnest(CAST(:family AS text[])) reader(name),
        LATERAL (SELECT * FROM ncc.decisions WHERE stream = name AND fragment_id = f.fragment_id LIMIT 1) d,
        LATERAL (SELECT * FROM ncc.trajectories WHERE stream = name AND trajectory_id = d.trajectory_id LIMIT 1) t
        WHERE t.last_timestamp >= :before OR t.pending_piece IS NOT NULL
    )
"""
_IS_DECIDED = """
    EXISTS (
        SELECT FROM unnest(CAST(:family AS text[])) reader(name),
        LATERAL (SELECT FROM ncc.decisions WHERE stream = name AND fragment_id = f.fragment_id LIMIT 1) d
    )
"""
_OLD = "FROM ncc.fragments f WHERE stream = :stream AND rejection IS NULL AND last_timestamp < :before"
_OLD_REJECTED = """
    FROM ncc.fragments WHERE stream = :stream AND rejection IS NOT NULL
    AND least(last_timestamp, date_part('epoch', received_at)) < :before
"""
# One whose fragment another stream still needs stays with it.
_OLD_TRAJECTORIES = f"""
    FROM ncc.trajectories old WHERE stream = ANY (CAST(:losing AS text[])) AND last_timestamp < :before
    AND period && tstzrange(NULL, to_timestamp(:before)) AND pending_piece IS NULL AND NOT EXISTS (
        SELECT FROM ncc.decisions f WHERE (f.stream, f.trajectory_id) = (old.stream, old.trajectory_id)
           AND NOT {_IS_DONE}
    )
"""
_COUNT = sa.text(f"""
    SELECT count(*) + (SELECT count(*) {_OLD_REJECTED}), count(*) FILTER (WHERE NOT {_IS_DECIDED}),
           (SELECT count(*) {_OLD_TRAJECTORIES})
    {_OLD} AND {_IS_DONE}
""")
_NEXT = sa.text(f"""
    SELECT last_timestamp, fragment_id, {_IS_DONE} {_OLD} AND (last_timestamp, fragment_id) > (:timestamp, :fragment_id)
    ORDER BY last_timestamp, fragment_id LIMIT {STEP}
""")
_CHOSEN = "stream = :stream AND fragment_id = ANY (CAST(:ids AS text[]))"
_KEPT = "stream, fragment_id, track_id, first_timestamp, last_timestamp, length, width, object_class"
_REMEMBER = sa.text(f"""
    INSERT INTO ncc.pruned_fragments ({_KEPT}) SELECT {_KEPT} FROM ncc.fragments f
    WHERE {_CHOSEN} AND {_IS_DECIDED} ON CONFLICT DO NOTHING
""")
_DROP = sa.text(f"DELETE FROM ncc.fragments WHERE {_CHOSEN}")
_DROP_REJECTED = sa.text(f"""
    DELETE FROM ncc.fragments
    WHERE stream = :stream AND fragment_id IN (SELECT fragment_id {_OLD_REJECTED} LIMIT {STEP})
""")
_DROP_RESULTS = sa.text(f"""
    WITH gone AS (
        DELETE FROM ncc.trajectories WHERE (stream, trajectory_id) IN (
            SELECT stream, trajectory_id {_OLD_TRAJECTORIES} LIMIT {STEP // 10}
        ) RETURNING stream, trajectory_id
    ), members AS (
        DELETE FROM ncc.decisions d USING gone WHERE (d.stream, d.trajectory_id) = (gone.stream, gone.trajectory_id)
    )
    SELECT count(*) FROM gone
""")
_DROP_EXCLUSIONS = sa.text("""
    DELETE FROM ncc.decisions WHERE stream = :reader AND trajectory_id IS NULL AND fragment_id = ANY (ARRAY(
        SELECT fragment_id FROM ncc.pruned_fragments
        WHERE stream = :stream AND last_timestamp >= 0 AND last_timestamp >= :since AND last_timestamp < :before
    ))
""")
_FORGET = sa.text(f"""
    WITH gone AS (
        DELETE FROM ncc.pruned_fragments WHERE stream = :stream AND fragment_id IN (
            SELECT fragment_id FROM ncc.pruned_fragments f
            WHERE stream = :stream AND last_timestamp >= 0 AND last_timestamp < :before AND NOT EXISTS (
                SELECT FROM unnest(CAST(:family AS text[])) reader(name),
                LATERAL (SELECT * FROM ncc.decisions WHERE stream = name AND fragment_id = f.fragment_id LIMIT 1) d
                WHERE d.trajectory_id IS NOT NULL
            ) LIMIT {STEP}
        ) RETURNING fragment_id
    ), unlinked AS (
        DELETE FROM ncc.decisions
        WHERE stream = ANY (CAST(:family AS text[])) AND fragment_id = ANY (ARRAY(SELECT * FROM gone))
    )
    SELECT count(*) FROM gone
""")
_DROP_LOG = sa.text("""
    WITH kept AS (
        SELECT name, (
            SELECT min(run_id) FROM ncc.runs JOIN ncc.batches USING (run_id)
            WHERE stream = name AND cursor_timestamp >= :before
        ) AS first_run
        FROM unnest(CAST(:losing AS text[])) reader(name)
    ), removals AS (
        DELETE FROM ncc.removed_trajectories USING kept WHERE stream = name AND changed_run < first_run
    )
    DELETE FROM ncc.runs USING kept WHERE stream = name AND run_id < first_run AND status <> 'running'
""")


class Family(NamedTuple):
    stream: str
    family: list[str]  # itself, and those that read its fragments

    def before(self, time: float) -> dict[str, Any]:
        return {**self._asdict(), "before": time}


def count(connection: sa.Connection, family: Family, before: float, losing: list[str]) -> tuple[int, int, int]:
    """The fragments that would go, those among them that no run took in, and the trajectories of the `losing`."""
    fragments, undecided, trajectories = connection.execute(_COUNT, family.before(before) | {"losing": losing}).one()
    return fragments, undecided, trajectories


def drop_fragments(
    connection: sa.Connection, family: Family, before: float, after: Cursor
) -> tuple[int, Cursor | None]:
    """One step. Returns how many went, and where the next step starts if there is one."""
    rows = connection.execute(_NEXT, family.before(before) | after._asdict()).all()
    if not rows:
        dropped = connection.execute(_DROP_REJECTED, family.before(before)).rowcount
        return dropped, after if dropped else None
    chosen = family._asdict() | {"ids": [name for _, name, done in rows if done]}
    connection.execute(_REMEMBER, chosen)
    return connection.execute(_DROP, chosen).rowcount, Cursor(*rows[-1][:2])


def drop_trajectories(connection: sa.Connection, family: Family, before: float, losing: list[str]) -> int:
    """One step, in the streams that are `losing` their results. Their fragments must be gone."""
    return connection.scalar(_DROP_RESULTS, family.before(before) | {"losing": losing}) or 0


def drop_exclusions(connection: sa.Connection, family: Family, reader: str, since: float, before: float) -> None:
    """One stream's decisions on the pruned fragments that are in no trajectory."""
    connection.execute(_DROP_EXCLUSIONS, family.before(before) | {"reader": reader, "since": since})


def forget_fragments(connection: sa.Connection, family: Family, before: float) -> int:
    """One step, of those that are in no stream's trajectory any more."""
    return connection.scalar(_FORGET, family.before(before)) or 0


def drop_log(connection: sa.Connection, losing: list[str], before: float) -> None:
    connection.execute(_DROP_LOG, {"losing": losing, "before": before})
