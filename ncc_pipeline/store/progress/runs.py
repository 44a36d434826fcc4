"""The log of runs and their batches."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

import sqlalchemy as sa

from ncc_pipeline.store.database import describe
from ncc_pipeline.store.schema import batches, runs

_COUNTS = sa.text("""
    SELECT fragments, replayed, (
        SELECT count(*) FROM ncc.trajectory_changes WHERE stream = :stream AND run_id > (
            SELECT coalesce(max(run_id), 0) FROM ncc.runs
            WHERE stream = :stream AND run_id < :run AND kind = 'reconstruct' AND status = 'succeeded'
        )
    )
    FROM ncc.runs WHERE run_id = :run
""")
_NEWLY_REJECTED = sa.text("""
    SELECT count(*) FROM ncc.fragments WHERE stream = :source AND rejection IS NOT NULL AND received_at > coalesce((
        SELECT started_at FROM ncc.runs WHERE stream = :stream AND run_id < :run AND kind <> 'reconstruct'
        ORDER BY run_id DESC LIMIT 1
    ), '-infinity')
""")


@contextmanager
def logged(connection: sa.Connection, stream: str, kind: str) -> Iterator[int]:
    """Log a run around the block, and yield its id. The caller holds the stream's lock."""
    run: int = connection.execute(
        sa.insert(runs).values(stream=stream, kind=kind).returning(runs.c.run_id)
    ).scalar_one()
    connection.commit()
    try:
        yield run
    except BaseException as error:
        with suppress(Exception):  # the connection may be what failed
            connection.rollback()
            _finish(connection, run, "failed" if isinstance(error, Exception) else "interrupted", describe(error))
        raise
    _finish(connection, run, "succeeded", None)


def _finish(connection: sa.Connection, run: int, status: str, error: str | None) -> None:
    values = {"status": status, "error": error, "finished_at": sa.func.clock_timestamp()}
    connection.execute(sa.update(runs).where(runs.c.run_id == run).values(values))
    connection.commit()


def mark_abandoned(connection: sa.Connection, stream: str) -> None:
    """Whoever holds the exclusive lock knows that no other run of the stream is alive."""
    connection.execute(
        sa.update(runs).where(runs.c.stream == stream, runs.c.status == "running").values(status="interrupted")
    )


def count(connection: sa.Connection, run: int, **increments: int) -> None:
    values = {name: runs.c[name] + increment for name, increment in increments.items()}
    connection.execute(sa.update(runs).where(runs.c.run_id == run).values(values))


def counts(connection: sa.Connection, stream: str, run: int) -> tuple[int, int, int]:
    """The run's new and replayed fragments, and the trajectories changed since a reconstruction last succeeded.

    So a retry also answers for what the attempt before it wrote.
    """
    fragments, replayed, trajectories = connection.execute(_COUNTS, {"stream": stream, "run": run}).one()
    return fragments, replayed, trajectories


def latest(connection: sa.Connection, stream: str) -> int | None:
    """The last run that may have changed the stream's decisions."""
    query = sa.select(runs.c.run_id).where(runs.c.stream == stream, runs.c.kind != "reconstruct")
    run_id: int | None = connection.scalar(query.order_by(runs.c.run_id.desc()).limit(1))
    return run_id


def newly_rejected(connection: sa.Connection, stream: str, source: str, run: int) -> int:
    """The rows that were rejected on arrival, since the run before this one began."""
    return connection.scalar(_NEWLY_REJECTED, {"stream": stream, "source": source, "run": run}) or 0


def log_batch(connection: sa.Connection, run: int, **values: Any) -> None:
    connection.execute(sa.insert(batches).values(run_id=run, **values))
