"""Changes to fragments that the results do not reflect yet.

A trigger writes each entry in the transaction of the change itself, so a slow commit is found
whenever it lands. A batch takes its entries *before* it reads its fragments: a row that commits in
between keeps its entry, and is at worst processed twice.
"""

import math
from typing import Any

import sqlalchemy as sa

from ncc_pipeline.store.input.stored_fragments import span_parameters
from ncc_pipeline.store.schema import inbox
from ncc_pipeline.store.streams import Cursor, Stream

_SPAN = """
    WHERE stream = :stream AND (last_timestamp, fragment_id) > (:after_time, :after_id)
      AND (last_timestamp, fragment_id) <= (:end_time, :end_id)
"""
_TAKE = {False: sa.text(f"DELETE FROM ncc.inbox {_SPAN}"), True: sa.text(f"UPDATE ncc.inbox SET staged = true {_SPAN}")}
_PERIOD = sa.text(f"SELECT min(last_timestamp), max(last_timestamp) FROM ncc.inbox {_SPAN}")
# `stream || ''` keeps the planner on the small index of removals.
_REPAIRABLE_PERIOD = sa.text(f"""
    SELECT min(last_timestamp), max(last_timestamp) FROM ncc.inbox {_SPAN} AND fragment_id NOT IN (
        SELECT fragment_id FROM ncc.inbox WHERE removed AND stream || '' = :stream AND last_timestamp < :after_time
    )
""")
_DECIDED_THERE = """
    SELECT FROM ncc.decisions d
    WHERE (d.stream, d.fragment_id, d.last_timestamp) = (:stream, removal.fragment_id, removal.last_timestamp)
"""
_STILL_THERE = """
    SELECT FROM ncc.fragments f
    WHERE f.stream = :source AND f.fragment_id = removal.fragment_id
      AND f.last_timestamp + 0 = removal.last_timestamp AND num_nulls(f.rejection) = 1
"""
_REMOVED_AHEAD = """
    removal.removed AND removal.stream || '' = :stream
    AND (removal.last_timestamp, removal.fragment_id) > (:after_time, :after_id)
"""
_FORGET_WITHDRAWN = sa.text(f"""
    DELETE FROM ncc.inbox entry USING ncc.inbox removal
    WHERE {_REMOVED_AHEAD} AND NOT EXISTS ({_STILL_THERE}) AND NOT EXISTS ({_DECIDED_THERE})
      AND (entry.stream, entry.last_timestamp, entry.fragment_id)
        = (removal.stream, removal.last_timestamp, removal.fragment_id)
""")
_STAGE_PASSED = sa.text(f"""
    UPDATE ncc.inbox entry SET staged = true FROM ncc.inbox removal
    WHERE {_REMOVED_AHEAD} AND EXISTS ({_DECIDED_THERE}) AND (entry.removed OR NOT EXISTS ({_STILL_THERE}))
      AND (entry.stream, entry.last_timestamp, entry.fragment_id)
        = (removal.stream, removal.last_timestamp, removal.fragment_id)
""")
_IS_GONE = sa.text(f"""
    SELECT count(*) FROM ncc.inbox removal
    WHERE (stream, last_timestamp, fragment_id) = (:stream, :after_time, :after_id) AND removed
      AND NOT EXISTS ({_STILL_THERE})
""")
_REMOVALS = sa.text("""
    SELECT last_timestamp, fragment_id FROM ncc.inbox WHERE removed AND NOT staged AND stream || '' = :stream
""")
_FORGET_FIXED = sa.text("""
    DELETE FROM ncc.inbox entry WHERE stream = :stream AND last_timestamp < :fixed_before AND NOT EXISTS (
        SELECT FROM ncc.fragments f WHERE f.stream = :source AND f.fragment_id = entry.fragment_id
           AND f.last_timestamp + 0 = entry.last_timestamp
    )
""")


def take(connection: sa.Connection, stream: Stream, after: Cursor, end: Cursor, *, staged: bool) -> None:
    connection.execute(_TAKE[staged], {"stream": stream.name, **span_parameters(after, end)})


def put_back(connection: sa.Connection, stream: Stream, places: list[Cursor]) -> None:
    """Entries for fragments that a batch left out."""
    rows = [{"stream": stream.name, "last_timestamp": at, "fragment_id": name, "removed": False} for at, name in places]
    connection.execute(sa.insert(inbox), rows)


def removals(connection: sa.Connection, stream: Stream) -> list[Cursor]:
    """The places that fragments have left, and that no batch has passed since."""
    return [Cursor(*row) for row in connection.execute(_REMOVALS, {"stream": stream.name})]


def late_period(connection: sa.Connection, stream: Stream) -> tuple[float, float] | None:
    """From the oldest to the newest change that is behind the cursor but within the repair window.

    A fragment that came from behind that window waits for the backfill of its old place.
    """
    return _period(connection, _REPAIRABLE_PERIOD, stream, Cursor(stream.repairable_from, ""), stream.cursor)


def too_late_period(connection: sa.Connection, stream: Stream, until: float = math.inf) -> tuple[float, float] | None:
    """From the oldest to the newest change up to `until` that only a backfill takes in."""
    end = Cursor(min(math.nextafter(until, math.inf), stream.repairable_from), "")
    return _period(connection, _PERIOD, stream, stream.start_at(stream.fixed_before), end)


def fixed_period(connection: sa.Connection, stream: Stream) -> tuple[float, float] | None:
    """From the oldest to the newest fragment that came after its time was pruned."""
    return _period(connection, _PERIOD, stream, stream.beginning, Cursor(stream.fixed_before, ""))


def _period(
    connection: sa.Connection, query: sa.TextClause, stream: Stream, after: Cursor, end: Cursor
) -> tuple[float, float] | None:
    oldest, newest = connection.execute(query, {"stream": stream.name, **span_parameters(after, end)}).one()
    return None if oldest is None else (oldest, newest)


def _at_cursor(stream: Stream) -> dict[str, Any]:
    return {"stream": stream.name, "source": stream.source, **span_parameters(stream.cursor, stream.cursor)}


def forget_withdrawn(connection: sa.Connection, stream: Stream) -> None:
    """Fragments that were deleted or moved before their turn leave nothing to do, nor do pruned ones."""
    connection.execute(_FORGET_WITHDRAWN, _at_cursor(stream))
    if stream.fixed_before:
        connection.execute(_FORGET_FIXED, _at_cursor(stream) | {"fixed_before": stream.fixed_before})


def cursor_is_gone(connection: sa.Connection, stream: Stream) -> bool:
    """Whether the newest fragment processed has been deleted or moved."""
    return bool(connection.scalar(_IS_GONE, _at_cursor(stream)))


def stage_passed_removals(connection: sa.Connection, stream: Stream) -> None:
    """Take the entries of processed fragments that the cursor has gone back behind."""
    connection.execute(_STAGE_PASSED, _at_cursor(stream))


def unstage(connection: sa.Connection, stream: Stream) -> None:
    connection.execute(sa.update(inbox).where(inbox.c.stream == stream.name, inbox.c.staged).values(staged=False))


def clear_staged(connection: sa.Connection, stream: Stream) -> None:
    connection.execute(sa.delete(inbox).where(inbox.c.stream == stream.name, inbox.c.staged))


def count_waiting(connection: sa.Connection, stream: Stream, until: float = math.inf) -> int:
    """The changes that a run would act on."""
    within = inbox.c.last_timestamp.between(stream.repairable_from, until)
    return connection.scalar(sa.select(sa.func.count()).where(inbox.c.stream == stream.name, within)) or 0
