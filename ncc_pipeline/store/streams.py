"""Streams: their settings and how far they have come."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import sqlalchemy as sa
from sqlalchemy.dialects.postgresql import JSONB, insert

from ncc_pipeline.errors import NccError
from ncc_pipeline.settings import FREE_TO_CHANGE, Settings, preset_of
from ncc_pipeline.store import locks, schema

DEFAULT_STREAM = "default"

# Plain SQL starts a stream just by naming it. Skipping from name to name spares a scan of the inbox.
_FED = """
    WITH RECURSIVE fed(name) AS (
        SELECT min(stream) FROM ncc.inbox
        UNION ALL
        SELECT (SELECT min(stream) FROM ncc.inbox WHERE stream > name) FROM fed WHERE name IS NOT NULL
    ), unregistered AS (
        SELECT name FROM fed WHERE name NOT IN (SELECT name FROM ncc.streams) AND name = ncc.readable(name)
           AND (SELECT max(last_timestamp) FROM ncc.fragments WHERE stream = name AND rejection IS NULL) IS NOT NULL
    )
"""
_NAMES = sa.text(f"""
    {_FED}
    SELECT ncc.readable(name) COLLATE "C" FROM (
        SELECT name FROM unregistered
        UNION SELECT name FROM ncc.streams
        UNION SELECT stream FROM ncc.fragments WHERE rejection IS NOT NULL
    ) known ORDER BY 1
""")
_WITH_WORK = sa.text(f"""
    {_FED}, candidates AS (
        SELECT name, coalesce(source, name) AS source, replay_through, created_at,
               greatest(
                   CASE WHEN NOT :too_late THEN cursor_timestamp - (settings ->> 'repair_window')::float8 END,
                   fixed_before
               ) AS repairable_from,
               coalesce(
                   (settings ->> 'horizon')::float8,
                   (settings ->> 'max_fragment_duration')::float8 + (settings ->> 'max_gap')::float8
               ) AS horizon
        FROM ncc.streams WHERE NOT paused AND name = ncc.readable(name)
        UNION ALL SELECT name, name, NULL, NULL, 0, 0 FROM unregistered
    )
    SELECT name FROM candidates s
    LEFT JOIN LATERAL (
        SELECT fragment_id FROM ncc.inbox
        WHERE stream = name AND last_timestamp BETWEEN repairable_from AND date_part('epoch', now())
        ORDER BY last_timestamp LIMIT 1
    ) oldest ON true
    WHERE oldest.fragment_id IS NOT NULL OR source = ANY (CAST(:fed AS text[])) OR replay_through IS NOT NULL
       OR (SELECT min(first_timestamp) FROM ncc.trajectories WHERE stream = name AND pending_piece IS NOT NULL)
          IS NOT NULL
       OR (SELECT min(last_timestamp) FROM ncc.trajectories WHERE stream = name AND provisional) < :clock - horizon
    ORDER BY coalesce(
        -- Since its last turn, so that one which always fails does not stay first.
        (SELECT started_at FROM ncc.runs WHERE stream = name ORDER BY run_id DESC LIMIT 1),
        (SELECT received_at FROM ncc.fragments WHERE stream = source AND fragment_id = oldest.fragment_id),
        created_at
    ), name
""")
_DROP_ENTRIES = sa.text("""
    DELETE FROM ncc.inbox entry WHERE stream = :stream AND (removed OR NOT EXISTS (
        SELECT FROM ncc.fragments f WHERE (f.stream, f.fragment_id) = (entry.stream, entry.fragment_id)
    ))
""")
_FILL_INBOX = sa.text("""
    INSERT INTO ncc.inbox (stream, last_timestamp, fragment_id, removed)
    SELECT :stream, last_timestamp, fragment_id, false FROM (
        SELECT last_timestamp, fragment_id FROM ncc.fragments
        WHERE stream = :source AND last_timestamp >= :since AND rejection IS NULL
        EXCEPT SELECT last_timestamp, fragment_id FROM ncc.inbox WHERE stream = :stream
    ) unannounced
""")


class Cursor(NamedTuple):
    """A place in a stream. Python orders these as the "C" collation does."""

    timestamp: float
    fragment_id: str


@dataclass(frozen=True)
class Stream:
    name: str
    settings: Settings
    source: str  # whose fragments it reads; usually itself
    beginning: Cursor
    cursor: Cursor
    clock: float = 0.0
    replay_through: float | None = None
    backfill: tuple[float, float] | None = None
    paused: bool = False
    cancelling: bool = False
    outdated: bool = False  # decided by an earlier revision of its model, which no run has noted yet
    settled_before: float = 0.0
    fixed_before: float = 0.0
    pruned_before: float = 0.0
    feed: dict[str, Any] | None = None
    misfits: tuple[str, ...] = ()
    forgotten_before: float = 0.0
    fed_through: float | None = None
    fed_at: float | None = None
    created_at: float = 0.0

    @property
    def repairable_from(self) -> float:
        return max(self.cursor.timestamp - self.settings.repair_window, self.fixed_before)

    def start_at(self, timestamp: float) -> Cursor:
        """The place before the fragments that end at this time or later."""
        return max(self.beginning, Cursor(timestamp, ""))


def names(connection: sa.Connection) -> list[str]:
    return list(connection.scalars(_NAMES))


def with_work(connection: sa.Connection, clock: float, *, too_late: bool = False, fed: Sequence[str] = ()) -> list[str]:
    """The streams that a run would change if it moved their clocks there, longest waiting first. None is paused.

    `fed` are the sources whose tables have something to read.
    """
    return list(connection.scalars(_WITH_WORK, {"clock": clock, "too_late": too_late, "fed": list(fed)}))


def with_tables(connection: sa.Connection) -> list[str]:
    table = schema.streams
    return list(connection.scalars(sa.select(table.c.name).where(sa.func.jsonb_typeof(table.c.feed) == "object")))


def family(connection: sa.Connection, source: str) -> list[Stream]:
    """A stream, and then those that read its fragments."""
    return [get(connection, name) for name in (source, *sorted(readers(connection, source)))]


def readers(connection: sa.Connection, name: str) -> list[str]:
    """The other streams that read this one's fragments."""
    return list(connection.scalars(sa.select(schema.streams.c.name).where(schema.streams.c.source == name)))


def server_time(connection: sa.Connection) -> float:
    now: float = connection.scalar(sa.text("SELECT date_part('epoch', clock_timestamp())"))
    return now


def find(connection: sa.Connection, name: str) -> Stream | None:
    """The stream, if it is registered."""
    if not 1 <= len(name) <= 100 or re.search(r"[\0\ud800-\udfff]", name):
        raise NccError(f"a stream's name is text of 1 to 100 characters, which {name[:120]!r} is not")
    row = connection.execute(sa.select(schema.streams).where(schema.streams.c.name == name)).first()
    if row is None:
        return None
    beginning = Cursor(row.since, "")
    try:
        settings = Settings(**row.settings)
    except NccError as error:
        raise NccError(f"stream {name!r} has {error} (were they stored by a newer release?)") from None
    if row.model_revision > preset_of(settings).revision:
        raise NccError(f"stream {name!r} was run by the model of a newer release; upgrade ncc-pipeline")
    cursor = beginning if row.cursor_timestamp is None else Cursor(row.cursor_timestamp, row.cursor_fragment_id)
    outdated = row.model_revision < preset_of(settings).revision
    return Stream(
        name,
        settings,
        row.source or name,
        beginning,
        cursor,
        row.clock or 0.0,
        row.replay_through,
        None if row.backfill_from is None else (row.backfill_from, row.backfill_to),
        row.paused,
        row.cancelling,
        outdated,
        math.nextafter(cursor.timestamp, math.inf) if outdated and cursor != beginning else row.settled_before,
        row.fixed_before,
        row.pruned_before,
        row.feed,
        tuple(row.misfits or ()),
        row.forgotten_before,
        row.fed_through,
        row.fed_at and row.fed_at.timestamp(),
        row.created_at.timestamp(),
    )


def get(connection: sa.Connection, name: str) -> Stream:
    """The stream, with default settings if it has only been fed so far."""
    if stream := find(connection, name):
        return stream
    known = names(connection)
    if name not in known and name != DEFAULT_STREAM:
        raise NccError(
            f"there is no stream {name!r}; the streams are: {', '.join(map(repr, known[:50])) or 'none yet'}"
        )
    return unregistered(name)


def unregistered(name: str) -> Stream:
    return Stream(name, Settings(), name, Cursor(0.0, ""), Cursor(0.0, ""))


def _stored(settings: Settings) -> dict[str, Any]:
    return {"settings": settings.model_dump(mode="json"), "model_revision": preset_of(settings).revision}


def register(connection: sa.Connection, name: str, settings: Settings) -> Stream:
    """Store the stream with these settings, unless it is stored already."""
    if find(connection, name) is None:
        connection.execute(insert(schema.streams).values(name=name, **_stored(settings)).on_conflict_do_nothing())
    return get(connection, name)


def change_settings(connection: sa.Connection, stream: Stream, settings: Settings) -> Stream:
    """The database refuses a change that would make results stale.

    An earlier release stored fewer settings, and spelling out the defaults of the others is no change.
    """
    if settings.model_dump(exclude=FREE_TO_CHANGE) != stream.settings.model_dump(exclude=FREE_TO_CHANGE):
        return update(connection, stream.name, **_stored(settings))
    free = sa.literal(settings.model_dump(include=FREE_TO_CHANGE), JSONB)
    return update(connection, stream.name, settings=schema.streams.c.settings.concat(free))


def derive(connection: sa.Connection, name: str, settings: Settings, source: Stream, since: float) -> None:
    """Create a stream that reads the fragments of another. After the commit, call `announce_all`."""
    register(connection, source.name, source.settings)
    locks.lock_out_inserts(connection)  # those that are open do not know the new stream
    values = {"name": name, "source": source.source, "since": since, **_stored(settings)}
    connection.execute(sa.insert(schema.streams).values(values))


def announce_all(connection: sa.Connection, stream: Stream) -> None:
    """Queue every fragment for a stream that has not begun."""
    parameters = {"stream": stream.name, "source": stream.source, "since": stream.beginning.timestamp}
    connection.execute(_FILL_INBOX, parameters)


def update(connection: sa.Connection, name: str, /, **values: Any) -> Stream:
    connection.execute(sa.update(schema.streams).where(schema.streams.c.name == name).values(**values))
    return get(connection, name)


def drop(connection: sa.Connection, name: str) -> None:
    """Fragments that arrive meanwhile keep their entries in the inbox, and so start the stream anew."""
    if others := readers(connection, name):
        raise NccError(f"stream {others[0]!r} reads the fragments of {name!r}; drop it first, or make it the --heir")
    connection.execute(sa.delete(schema.streams).where(schema.streams.c.name == name))
    for table in (schema.fragments, schema.pruned_fragments, schema.decisions, schema.staged_decisions):
        connection.execute(sa.delete(table).where(table.c.stream == name))
    connection.execute(_DROP_ENTRIES, {"stream": name})
