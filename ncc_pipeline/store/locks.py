"""Who may write to a stream.

The lock belongs to the session that does the writing. A run that lost its lock has lost its
connection too, so it cannot write when it wakes.
"""

import logging
import os
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress

import sqlalchemy as sa
from psycopg.errors import LockNotAvailable

from ncc_pipeline.errors import NccError, StreamBusyError

_KEY = "hashtextextended(:key, 0)"
_TRY = {
    False: sa.text(f"SELECT pg_try_advisory_lock({_KEY})"),
    True: sa.text(f"SELECT pg_try_advisory_lock_shared({_KEY})"),
}
_UNLOCK = sa.text(f"SELECT pg_advisory_unlock({_KEY})")

# The server ends a session that falls silent. Tables that are empty now will not be for long.
_PREPARE = sa.text("""
    SELECT set_config('idle_session_timeout', :timeout, false),
           set_config('idle_in_transaction_session_timeout', :timeout, false),
           set_config('enable_seqscan', 'off', false)
""")

_HOLDERS = f"""
    FROM pg_locks JOIN pg_stat_activity USING (pid)
    WHERE locktype = 'advisory' AND granted AND datname = current_database()
      AND (classid::int8 << 32 | objid::int8) = {_KEY} AND objsubid = 1
"""
_STALLED = """
    usename = current_user AND wait_event_type = 'Client'
    AND state_change < clock_timestamp() - make_interval(secs => :seconds)
"""
# Those time-outs miss a client that hangs in the middle of a statement.
_END_STALLED_HOLDERS = sa.text(f"SELECT pg_terminate_backend(pid) {_HOLDERS} AND {_STALLED}")
_AT_WORK = sa.text(f"SELECT count(*) {_HOLDERS} AND pid <> pg_backend_pid() AND ({_STALLED}) IS NOT TRUE")
_INSERTERS = sa.text("""
    SELECT string_agg(DISTINCT pid::text, ', ') FROM pg_locks
    WHERE relation = 'ncc.fragments'::regclass AND granted AND mode NOT IN ('AccessShareLock', 'RowShareLock')
      AND database = (SELECT oid FROM pg_database WHERE datname = current_database())
""")
_PATIENCE = 15.0  # seconds that a new reader of a stream waits for open inserts

log = logging.getLogger(__name__)


def lock_stream(connection: sa.Connection, stream: str, *, shared: bool = False, wait: bool = True) -> None:
    """Wait for the stream, and keep it until the session ends. Association excludes all; reconstruction shares."""
    _lock(connection, f"ncc stream {stream}", f"stream {stream!r}", shared=shared, wait=wait)


@contextmanager
def reading_table(connection: sa.Connection, stream: str, *, wait: bool = True) -> Iterator[None]:
    """Any stream that shares its fragments may read a stream's table, one at a time. Take this after a stream's lock.

    It commits first. What the block does not commit is rolled back.
    """
    key = f"ncc table {stream}"
    _lock(connection, key, f"the table of stream {stream!r}", shared=False, wait=wait)
    try:
        yield
    finally:
        with suppress(sa.exc.DBAPIError):  # a session that is lost has let go already
            connection.rollback()
            connection.execute(_UNLOCK, {"key": key})
            connection.commit()


def _lock(connection: sa.Connection, key: str, what: str, *, shared: bool, wait: bool) -> None:
    seconds, waiting = stall_seconds(), False
    connection.execute(_PREPARE, {"timeout": str(round(seconds * 1000))})
    while not connection.scalar(_TRY[shared], {"key": key}):
        if not wait and _is_held(connection, key):
            raise StreamBusyError(f"another run is at work on {what}")
        if not waiting:
            waiting = True
            log.info("Waiting for another run of %s", what)
        if connection.execute(_END_STALLED_HOLDERS, {"key": key, "seconds": seconds}).first():
            log.warning("Ended a run of %s that had been silent for %g s", what, seconds)
        connection.commit()
        time.sleep(0.2)
    connection.commit()


def is_busy(connection: sa.Connection, stream: str) -> bool:
    """Whether another session's run, backfill or reconstruction is at work on the stream, and not hung."""
    return _is_held(connection, f"ncc stream {stream}")


def _is_held(connection: sa.Connection, key: str) -> bool:
    return bool(connection.scalar(_AT_WORK, {"key": key, "seconds": stall_seconds()}))


def lock_for_loading(connection: sa.Connection, stream: str) -> None:
    """Until the commit, so that two loads of one file do not both find its fragments new."""
    connection.execute(
        sa.text("SELECT pg_advisory_xact_lock(hashtextextended('ncc load ' || :stream, 0))"), {"stream": stream}
    )


def lock_out_inserts(connection: sa.Connection) -> None:
    """Until the commit. New inserts queue behind a waiting lock, so this asks only for moments at a time."""
    deadline = time.monotonic() + _PATIENCE
    while True:
        try:
            with connection.begin_nested():
                connection.execute(sa.text("SET LOCAL lock_timeout = '100ms'; LOCK TABLE ncc.fragments IN SHARE MODE"))
                connection.execute(sa.text("SET LOCAL lock_timeout = 0"))
            return
        except sa.exc.OperationalError as error:
            if not isinstance(error.orig, LockNotAvailable):
                raise
        if time.monotonic() > deadline:
            raise NccError(
                f"a transaction that writes to ncc.fragments has been open for over {_PATIENCE:g} s (server process"
                f" {connection.scalar(_INSERTERS)}). Nothing was changed; try again once it has ended"
            )
        time.sleep(0.4)


def stall_seconds() -> float:
    text = os.environ.get("NCC_STALL_SECONDS", "300")
    if not (text.isdecimal() and 1 <= int(text) <= 1_000_000):
        raise NccError(f"NCC_STALL_SECONDS must be a whole number from 1 to 1000000, not {text!r}")
    return float(text)
