"""Run a stream again and again, beside a tracker that does not stop."""

import logging
from collections.abc import Iterator
from time import monotonic, sleep

from ncc_pipeline.errors import DatabaseUnavailableError, StreamBusyError
from ncc_pipeline.pipeline import notices
from ncc_pipeline.pipeline.history import Memory
from ncc_pipeline.pipeline.jobs import RunSummary, associate, with_points
from ncc_pipeline.pipeline.progress import silent
from ncc_pipeline.pipeline.table import intake
from ncc_pipeline.store import streams
from ncc_pipeline.store.database import Database, connect, revive
from ncc_pipeline.store.input.stored_fragments import BATCH_SIZE

_LEAST_PAUSE = 0.5  # seconds; a command that waits for the stream asks more often than this
_SECONDS_BETWEEN_CHECKS = 60.0

log = logging.getLogger(__name__)


def follow(database: Database, stream: str, every: float, batch_size: int = BATCH_SIZE) -> Iterator[RunSummary]:
    """Yield the summary of each round that had work, without end. Between rounds it holds no lock or session."""
    memory, lost, next_check = Memory(), False, 0.0
    with connect(database) as connection:
        if (found := streams.find(connection, stream)) is None and stream not in streams.names(connection):
            log.warning("There is no stream %r yet; waiting for its first fragment.", stream)
    while True:
        started = monotonic()
        try:
            if lost:
                revive(database)
            with connect(database) as connection:
                was_there, found = found is not None, streams.find(connection, stream)
                if was_there and not found:
                    log.warning(
                        "Stream %r was dropped; waiting for it to start anew. Follow its heir, if it has one.", stream
                    )
                if found:
                    intake.take_in_or_warn(connection, found.source, memory.warner.warn)
                    if started >= next_check:  # an idle stream has no run to tell of rows that cannot be read
                        notices.tell(connection, found, memory.warner, notices.recent(found))
                        next_check = started + _SECONDS_BETWEEN_CHECKS
                has_work, lost = stream in streams.with_work(connection, 0.0), False
            if has_work:
                associated = associate(
                    database, stream, batch_size=batch_size, wait=False, memory=memory, read_table=False
                )
                yield with_points(database, associated, silent, wait=False)
        except StreamBusyError:
            pass
        except DatabaseUnavailableError as error:
            if not lost:
                log.warning("Lost the database, and trying again until it is back: %s", error)
            memory, lost = Memory(warner=memory.warner), True
        sleep(max(_LEAST_PAUSE, started + every - monotonic()))
