"""Changes to fragments that the results do not reflect yet.

A trigger writes each entry in the transaction of the change itself, so a slow commit is found
whenever it lands. A batch takes its entries *before* it reads its fragments: a row that commits in
between keeps its entry, and is at worst processed twice.
"""

import math

import sqlalchemy as sa

from ncc_pipeline.store.schema import inbox
from ncc_pipeline.store.stored_fragments import span_parameters
from ncc_pipeline.store.streams import Cursor, Stream

_SPAN = """
    WHERE stream = :stream AND (last_timestamp, fragment_id) > (:after_time, :after_id)
      AND (last_timestamp, fragment_id) <= (:end_time, :end_id)
"""
_TAKE = {False: sa.text(f"DELETE FROM ncc.inbox {_SPAN}"), True: sa.text(f"UPDATE ncc.inbox SET staged = true {_SPAN}")}
_PERIOD = sa.text(f"SELECT min(last_timestamp), max(last_timestamp) FROM ncc.inbox {_SPAN}")
_FORGET_WITHDRAWN = sa.text("""
    DELETE FROM ncc.inbox entry
    USING ncc.inbox removal
    WHERE removal.removed AND removal.stream || '' = :stream  -- keeps the planner on the small index
      AND (removal.last_timestamp, removal.fragment_id) > (:after_time, :after_id)
      AND (entry.stream, entry.last_timestamp, entry.fragment_id)
        = (removal.stream, removal.last_timestamp, removal.fragment_id)
      AND NOT EXISTS (
          SELECT FROM ncc.fragments f
          WHERE f.stream = :source AND f.fragment_id = removal.fragment_id AND f.rejection IS NULL
      )
""")


def take(connection: sa.Connection, stream: Stream, after: Cursor, end: Cursor, *, staged: bool) -> None:
    connection.execute(_TAKE[staged], {"stream": stream.name, **span_parameters(after, end)})


def late_period(connection: sa.Connection, stream: Stream) -> tuple[float, float] | None:
    """From the oldest to the newest change that is behind the cursor but within the repair window."""
    return _period(connection, stream, Cursor(stream.repairable_from, ""), stream.cursor)


def too_late_period(connection: sa.Connection, stream: Stream, until: float = math.inf) -> tuple[float, float] | None:
    """From the oldest to the newest change up to `until` that is behind the repair window."""
    end = Cursor(min(math.nextafter(until, math.inf), stream.repairable_from), "")
    return _period(connection, stream, stream.beginning, end)


def _period(connection: sa.Connection, stream: Stream, after: Cursor, end: Cursor) -> tuple[float, float] | None:
    oldest, newest = connection.execute(_PERIOD, {"stream": stream.name, **span_parameters(after, end)}).one()
    return None if oldest is None else (oldest, newest)


def forget_withdrawn(connection: sa.Connection, stream: Stream) -> None:
    """Fragments that were deleted before their turn leave nothing to do."""
    span = span_parameters(stream.cursor, stream.cursor)
    connection.execute(_FORGET_WITHDRAWN, {"stream": stream.name, "source": stream.source, **span})


def unstage(connection: sa.Connection, stream: Stream) -> None:
    connection.execute(sa.update(inbox).where(inbox.c.stream == stream.name, inbox.c.staged).values(staged=False))


def clear_staged(connection: sa.Connection, stream: Stream) -> None:
    connection.execute(sa.delete(inbox).where(inbox.c.stream == stream.name, inbox.c.staged))


def count_waiting(connection: sa.Connection, stream: Stream, until: float = math.inf) -> int:
    """The changes that a run would act on."""
    within = inbox.c.last_timestamp.between(stream.repairable_from, until)
    return connection.scalar(sa.select(sa.func.count()).where(inbox.c.stream == stream.name, within)) or 0
