"""Reconstruct the trajectories that association left pending, on as many workers as there are."""

import math
import os
import threading
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor

import sqlalchemy as sa

from ncc_pipeline.engine.preparation.stages import prepare
from ncc_pipeline.engine.reconstruction.trajectories import reconstruct
from ncc_pipeline.pipeline.progress import Progress
from ncc_pipeline.store import locks
from ncc_pipeline.store.database import Database, connect
from ncc_pipeline.store.progress import runs
from ncc_pipeline.store.results import pieces
from ncc_pipeline.store.streams import Cursor, Stream

_CLAIM_POINTS = 400_000
_FIRST_CLAIM, _LARGEST_CLAIM = 16, 2000  # trajectories
_MOST_THREADS = 8


def reconstruct_pending(connection: sa.Connection, stream: Stream, run: int) -> Iterator[int]:
    """Write the points of one claim after another, yielding the size of each so that the caller can commit."""
    after, size = Cursor(-math.inf, ""), _FIRST_CLAIM
    while claim := pieces.claim(connection, stream, after, size):
        ids = claim.members.table["trajectory_id"].unique().to_list()
        if ids:
            result = reconstruct(prepare(claim.members, stream.settings)[0], claim.resume, stream.settings)
            pieces.write(connection, stream.name, run, ids, result)
        yield len(ids)
        points = max(claim.members.points.shape[1], 1)
        after, size = claim.end, max(1, min(size * _CLAIM_POINTS // points, 4 * size, _LARGEST_CLAIM))


def reconstruct_in_parallel(
    database: Database, connection: sa.Connection, stream: Stream, run: int, progress: Progress
) -> None:
    """`connection` holds the stream's shared lock. Helpers have their own, so that I/O runs beside compute."""
    total, stopping = pieces.count_pending(connection, stream.name), threading.Event()

    def work(session: sa.Connection) -> None:
        for count in reconstruct_pending(session, stream, run):
            runs.count(session, run, trajectories=count)
            session.commit()
            progress("reconstructing", count, total)
            if stopping.is_set():
                return

    def help_out() -> None:
        with connect(database) as session:
            locks.lock_stream(session, stream.name, shared=True)
            work(session)

    helpers = min((os.cpu_count() or 1) - 1, _MOST_THREADS - 1, total // (4 * _FIRST_CLAIM))
    with ThreadPoolExecutor(max(helpers, 1)) as pool:
        results = [pool.submit(help_out) for _ in range(helpers)]
        try:
            work(connection)
            for result in results:
                result.result()
        except BaseException:
            stopping.set()
            connection.invalidate()  # a helper may be waiting for a row that this session has locked
            raise
