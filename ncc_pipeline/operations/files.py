"""Stitch a file in memory. Nothing here loads a database's driver."""

import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import polars as pl

from ncc_pipeline.errors import NccError
from ncc_pipeline.formats.reading import ReadOptions, Source, open_source
from ncc_pipeline.fragments import Fragments
from ncc_pipeline.pipeline.load_report import LoadReport, count_refused, count_stored
from ncc_pipeline.results import Stitched
from ncc_pipeline.settings import Settings

if TYPE_CHECKING:
    from ncc_pipeline.engine.calibration.loop import Calibration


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
    fragments = parts[0] if len(parts) == 1 else Fragments.concatenated(parts)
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
