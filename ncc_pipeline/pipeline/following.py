"""Run a stream again and again, beside a tracker that does not stop."""

import logging
import time
from collections.abc import Iterator

from ncc_pipeline.errors import DatabaseUnavailableError, StreamBusyError
from ncc_pipeline.pipeline.history import Memory
from ncc_pipeline.pipeline.jobs import RunSummary, associate, with_points
from ncc_pipeline.pipeline.progress import silent
from ncc_pipeline.store import streams
from ncc_pipeline.store.database import Database, connect, revive
from ncc_pipeline.store.stored_fragments import BATCH_SIZE

_LEAST_PAUSE = 0.5  # seconds; a command that waits for the stream asks more often than this

log = logging.getLogger(__name__)


def follow(database: Database, stream: str, every: float, batch_size: int = BATCH_SIZE) -> Iterator[RunSummary]:
    """Yield the summary of each round that had work, without end. Between rounds it holds no lock or session."""
    memory, lost = Memory(), False
    with connect(database) as connection:
        if streams.find(connection, stream) is None and stream not in streams.names(connection):
            log.warning("There is no stream %r yet; waiting for its first fragment.", stream)
    while True:
        started = time.monotonic()
        try:
            if lost:
                revive(database)
            with connect(database) as connection:
                has_work, lost = stream in streams.with_work(connection, 0.0), False
            if has_work:
                associated = associate(database, stream, batch_size=batch_size, wait=False, memory=memory)
                yield with_points(database, associated, silent, wait=False)
        except StreamBusyError:
            pass
        except DatabaseUnavailableError as error:
            if not lost:
                log.warning("Lost the database, and trying again until it is back: %s", error)
            memory, lost = Memory(), True
        time.sleep(max(_LEAST_PAUSE, started + every - time.monotonic()))
