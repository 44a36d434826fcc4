"""A stream's results as a file."""

import logging
from collections.abc import Iterable, Iterator
from pathlib import Path

from ncc_pipeline.formats import writing
from ncc_pipeline.pipeline.progress import Progress, silent
from ncc_pipeline.results import Stitched
from ncc_pipeline.store import streams
from ncc_pipeline.store.database import Database, snapshot
from ncc_pipeline.store.results import pieces, stored_results
from ncc_pipeline.store.results.stored_results import ALWAYS, Period

log = logging.getLogger(__name__)


def export(
    database: Database, stream: str, kind: str, path: Path, period: Period = ALWAYS, progress: Progress = silent
) -> None:
    """`kind` is links, trajectories or points."""

    def counted(pages: Iterable[Stitched]) -> Iterator[Stitched]:
        for page in pages:
            yield page
            progress("exporting", page.trajectories.height, None)

    with snapshot(database) as connection:
        found = streams.get(connection, stream)
        if kind == "links":
            writing.write_frames(stored_results.links(connection, found, period), path)
        elif kind == "trajectories" and writing.is_table(path):
            writing.write_frames(stored_results.trajectories(connection, found, period), path)
        else:
            if pending := pieces.count_pending(connection, stream):
                log.warning("%d trajectories still await reconstruction, and lack points; `ncc run` adds them", pending)
            pages = stored_results.whole_trajectories(connection, found, period)
            writing.write_trajectories(
                counted(pages), path, found.settings.sample_rate, as_lines=kind == "trajectories"
            )
