"""Results as files: from a stream, or straight from another file."""

import logging
import re
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import polars as pl

from ncc_pipeline.errors import NccError
from ncc_pipeline.formats import writing
from ncc_pipeline.formats.reading import ReadOptions, Source, open_source
from ncc_pipeline.fragments import Fragments
from ncc_pipeline.pipeline.loading import LoadReport, count_refused, count_stored
from ncc_pipeline.pipeline.progress import Progress, silent
from ncc_pipeline.results import Stitched
from ncc_pipeline.settings import Settings
from ncc_pipeline.store import streams
from ncc_pipeline.store.database import Database, snapshot
from ncc_pipeline.store.results import pieces, stored_results
from ncc_pipeline.store.results.stored_results import ALWAYS, Period

if TYPE_CHECKING:
    from ncc_pipeline.engine.calibration.loop import Calibration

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


@dataclass(frozen=True)
class StitchedFile:
    fragments: Fragments
    result: Stitched
    settings: Settings
    report: LoadReport
    source: Source
    calibration: "Calibration | None"


def read_file(source: Source, settings: Settings) -> tuple[Fragments, LoadReport]:
    parts, report = list(source.fragments(settings, flat=False)), LoadReport()
    if not parts:
        raise NccError(f"{source.name} holds no fragments")
    fragments = Fragments.concatenated(parts)
    count_stored(report, fragments.table)
    return fragments, count_refused(report, source)


def stitch_file(
    path: Path,
    options: ReadOptions,
    overrides: Mapping[str, Any],
    *,
    calibrate: bool = False,
    on_read: Callable[[LoadReport], None] = lambda report: None,
) -> StitchedFile:
    """In memory, with the settings that the format implies unless overridden."""
    from ncc_pipeline.engine.calibration.loop import calibrate_fragments
    from ncc_pipeline.engine.preparation.projection import on_the_map
    from ncc_pipeline.engine.stitching import stitch_fragments

    source = open_source(path, options)
    given = source.settings_with(overrides)
    fragments, report = read_file(source, Settings(**given))
    if calibrate:  # which may yet find other units
        report.reading = [re.sub(r" \w+ \(assumed\)$", "", line) for line in report.reading]
    on_read(report)
    calibration = calibrate_fragments(fragments, given) if calibrate else None
    settings = calibration.settings if calibration else on_the_map(Settings(**given), fragments)
    result = stitch_fragments(fragments, settings)
    if result.trajectories.is_empty():
        causes = result.links.select(
            pl.when(fate="rejected")
            .then("rejected: " + pl.col("note"))
            .otherwise(pl.lit("excluded as false detections"))
        )
        cause, count = causes.to_series().value_counts(sort=True).row(0)
        raise NccError(f"{path} gives no trajectory: {count:,} of its {result.links.height:,} fragments were {cause}")
    return StitchedFile(
        fragments,
        source.timetable.restored(result) if source.timetable else result,
        settings,
        report,
        source,
        calibration,
    )
