"""Results as files: from a stream, or straight from another file."""

import logging
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

from ncc_pipeline.errors import NccError
from ncc_pipeline.formats import writing
from ncc_pipeline.formats.reading import ReadOptions, open_source
from ncc_pipeline.fragments import Fragments
from ncc_pipeline.pipeline.loading import LoadReport, count_refused, count_stored
from ncc_pipeline.pipeline.progress import Progress, silent
from ncc_pipeline.results import Stitched
from ncc_pipeline.settings import Settings
from ncc_pipeline.store import pieces, stored_results, streams
from ncc_pipeline.store.database import Database, snapshot
from ncc_pipeline.store.stored_results import ALWAYS, Period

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
            writing.write_trajectories(counted(pages), path, found.settings.sample_rate)


def stitch_file(
    path: Path, options: ReadOptions, overrides: Mapping[str, Any]
) -> tuple[Stitched, Settings, LoadReport]:
    """In memory, with the settings that the format implies unless overridden."""
    from ncc_pipeline.engine.in_memory import stitch_fragments

    source, report = open_source(path, options), LoadReport()
    settings = Settings(**{**source.settings, **overrides})
    parts = list(source.fragments(boxes=settings.preset == "pixels"))
    if not parts:
        raise NccError(f"{path} holds no fragments")
    fragments = Fragments.concatenated(parts)
    count_stored(report, fragments.table)
    return stitch_fragments(fragments, settings), settings, count_refused(report, source)
