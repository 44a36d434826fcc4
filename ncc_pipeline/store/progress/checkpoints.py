"""Stored states of association, thinned so that they are dense near the cursor and sparse far behind it."""

import hashlib
from contextlib import suppress
from typing import Any

import sqlalchemy as sa
import zstandard

from ncc_pipeline.errors import NccError
from ncc_pipeline.store import bulk
from ncc_pipeline.store.schema import checkpoints
from ncc_pipeline.store.streams import Cursor

FORMAT = 2  # 1 is that of engine.association.checkpoint, and 2 the same in Zstandard
MOST_KEPT = 32
_HARMLESS = 1.0  # a repair's run-up is then about as long as its change is old

_TIME, _ID = checkpoints.c.cursor_timestamp, checkpoints.c.cursor_fragment_id
_PLACE = sa.tuple_(_TIME, _ID)
_READ = sa.text("""
    SELECT format, digest, state FROM ncc.checkpoints
    WHERE (stream, staged, cursor_timestamp, cursor_fragment_id) = (:stream, :staged, :timestamp, :fragment_id)
""")


def _of(stream: str, staged: bool) -> Any:
    return sa.and_(checkpoints.c.stream == stream, checkpoints.c.staged == staged)


def digests(connection: sa.Connection, stream: str, *, staged: bool = False) -> dict[Cursor, bytes]:
    """Oldest first."""
    query = sa.select(_TIME, _ID, checkpoints.c.digest).where(_of(stream, staged)).order_by(_TIME, _ID)
    return {Cursor(timestamp, name): digest for timestamp, name, digest in connection.execute(query)}


def read(connection: sa.Connection, stream: str, cursor: Cursor, *, staged: bool = False) -> bytes | None:
    """The state, or None if it is missing or corrupt."""
    for version, digest, state in bulk.fetch(
        connection, _READ, {"stream": stream, "staged": staged, **cursor._asdict()}
    ):
        if version > FORMAT:
            raise NccError(
                f"stream {stream!r} has a checkpoint in format {version}, from a newer release than this one"
                f" (format {FORMAT}); upgrade ncc-pipeline"
            )
        with suppress(zstandard.ZstdError):
            # Not by the size in the frame's header, which may be what is corrupt.
            plain = bytes(state) if version == 1 else zstandard.ZstdDecompressor().decompressobj().decompress(state)
            if hashlib.sha256(plain).digest() == digest:
                return plain
    return None


def write(connection: sa.Connection, stream: str, cursor: Cursor, state: bytes, *, staged: bool) -> tuple[bytes, int]:
    """Returns the state's digest, and its size as stored."""
    digest, packed = hashlib.sha256(state).digest(), zstandard.compress(state, level=1)
    row = (stream, staged, *cursor, FORMAT, digest, packed)
    bulk.copy_in(connection, checkpoints, {name: [value] for name, value in zip(checkpoints.c.keys(), row)})
    _thin(connection, stream, staged)
    return digest, len(packed)


def discard(connection: sa.Connection, stream: str, cursor: Cursor) -> None:
    connection.execute(sa.delete(checkpoints).where(_of(stream, False), _PLACE.in_([cursor])))


def discard_between(connection: sa.Connection, stream: str, after: Cursor, end: Cursor) -> None:
    connection.execute(sa.delete(checkpoints).where(_of(stream, False), after < _PLACE, end >= _PLACE))


def discard_staged(connection: sa.Connection, stream: str) -> None:
    connection.execute(sa.delete(checkpoints).where(_of(stream, True)))


def mark_start(connection: sa.Connection, stream: str, cursor: Cursor) -> None:
    """Note where a replay starts. The state there is known from elsewhere, so this one is empty."""
    write(connection, stream, cursor, b"", staged=True)


def promote_staged(connection: sa.Connection, stream: str, end: Cursor) -> Cursor:
    """They replace the checkpoints of the stretch that the replay covered. Returns where that began."""
    start = next(iter(digests(connection, stream, staged=True)))
    discard_between(connection, stream, start, end)
    connection.execute(sa.delete(checkpoints).where(_of(stream, True), _PLACE.in_([start])))
    connection.execute(sa.update(checkpoints).where(_of(stream, True)).values(staged=False))
    _thin(connection, stream, False)
    return start


def _thin(connection: sa.Connection, stream: str, staged: bool) -> None:
    kept = list(digests(connection, stream, staged=staged))

    def harm(place: int) -> float:
        """The hole that dropping this one would leave, as a share of its age."""
        hole = kept[place + 1].timestamp - kept[place - 1].timestamp
        return hole / (kept[-1].timestamp - kept[place].timestamp + 1.0)

    while len(kept) > 2:
        spare = min(range(1, len(kept) - 1), key=harm)
        if len(kept) <= MOST_KEPT and harm(spare) > _HARMLESS:
            break
        dropped = kept.pop(spare)
        connection.execute(sa.delete(checkpoints).where(_of(stream, staged), _PLACE.in_([dropped])))
