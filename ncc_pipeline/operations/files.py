"""Stitch files or a frame in memory. Nothing here loads a database's driver."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import polars as pl

from ncc_pipeline.errors import NccError
from ncc_pipeline.formats.reading import ReadOptions, Source, open_source
from ncc_pipeline.operations.inputs import Inputs, OnRead, read_inputs
from ncc_pipeline.pipeline.load_report import LoadReport
from ncc_pipeline.results import Stitched
from ncc_pipeline.settings import Settings, preset_of

if TYPE_CHECKING:
    from ncc_pipeline.engine.association.custom_costs import LinkCost
    from ncc_pipeline.engine.calibration.loop import Calibration


@dataclass(frozen=True)
class StitchedFile:
    inputs: Inputs
    result: Stitched
    settings: Settings
    calibration: "Calibration | None" = None


def open_all(given: Any, options: ReadOptions, overrides: Mapping[str, Any]) -> list[Source]:
    """Of a frame, a path or a list of paths."""
    if not (each := given if isinstance(given, list | tuple) else [given]):
        raise NccError("no input is given")
    in_an_image = preset_of(Settings(**{name: overrides[name] for name in {"preset", "units"} & set(overrides)})).boxes
    sources = [open_source(one, options, in_an_image=in_an_image) for one in each]
    for source in sources:  # Only a stream takes videos that follow each other on a clock for one camera's.
        source.are_apart |= in_an_image or source.layout.settings.get("preset") == "pixels"
    return sources


def stitch_sources(
    sources: Sequence[Source],
    overrides: Mapping[str, Any],
    *,
    calibrate: bool = False,
    link_cost: "LinkCost | None" = None,
    on_read: OnRead = lambda source, report: None,
) -> StitchedFile:
    """With the settings that the format implies, unless overridden."""

    def tell(source: Source, report: LoadReport) -> None:
        if calibrate:  # which may yet find other units
            report.reading = [re.sub(r" \w+ \(assumed\)$", "", line) for line in report.reading]
        on_read(source, report)

    kept = sources[0].settings_with(overrides)
    settings = Settings(**kept)
    inputs = read_inputs(sources, settings, tell)
    done = stitch_inputs(inputs, settings, kept, calibrate=calibrate, link_cost=link_cost)
    result = done.result
    if result.trajectories.is_empty():
        rejected = pl.when(fate="rejected").then("rejected: " + pl.col("note"))
        causes = result.links.select(rejected.otherwise(pl.lit("excluded as false detections")))
        cause, count = causes.to_series().value_counts(sort=True).row(0)
        raise NccError(
            f"{inputs.name} gives no trajectory: {count:,} of its {result.links.height:,} fragments were {cause}"
        )
    return done


def stitch_inputs(
    inputs: Inputs, settings: Settings, kept: Mapping[str, Any], *, calibrate: bool, link_cost: "LinkCost | None"
) -> StitchedFile:
    """Calibration replaces the settings, but for those that are `kept`."""
    from ncc_pipeline.engine.calibration.loop import calibrate_fragments
    from ncc_pipeline.engine.preparation.projection import on_the_map
    from ncc_pipeline.engine.stitching import stitch_fragments

    calibration = calibrate_fragments(inputs.fragments, kept) if calibrate else None
    settings = calibration.settings if calibration else on_the_map(settings, inputs.fragments)
    result = stitch_fragments(inputs.fragments, settings, link_cost, calibrated=calibrate)
    return StitchedFile(inputs, _in_the_inputs_terms(result, inputs), settings, calibration)


def _in_the_inputs_terms(result: Stitched, inputs: Inputs) -> Stitched:
    """With their own times, and with `frame` and `object_class` on the points, if they have those."""
    rates = {source.layout.fps for source in inputs.sources}
    if not any(rates) and all("frame" in placed for placed in inputs.placed):
        result = replace(result, points=_with_frames_between(result, inputs))
    result = inputs.timetable.restored(result) if inputs.timetable else result
    points = result.points
    if len(rates) == 1 and (fps := rates.pop()):
        points = points.with_columns(frame=(pl.col("timestamp") * fps).round().cast(pl.Int64))
    if result.classes.height:
        points = points.join(result.classes, "trajectory_id", "left", maintain_order="left")
    return replace(result, points=points)


def _with_frames_between(result: Stitched, inputs: Inputs) -> pl.DataFrame:
    """For frames beside a clock. A point gets its own from its trajectory's rows before and after it."""
    frame = pl.col("frame").cast(pl.Float64, strict=False).fill_nan(None)
    seen = pl.concat(placed.select("fragment_id", "timestamp", frame) for placed in inputs.placed).drop_nulls()
    if seen.is_empty():
        return result.points
    seen = seen.join(result.links.select("fragment_id", "trajectory_id"), "fragment_id").drop("fragment_id")
    both = pl.concat([seen, result.points.select("trajectory_id", "timestamp").with_row_index()], how="diagonal")
    between = frame.interpolate_by("timestamp").fill_nan(None).forward_fill().backward_fill().over("trajectory_id")
    both = both.sort("trajectory_id", "timestamp", "index").with_columns(between.round().cast(pl.Int64, strict=False))
    return result.points.with_columns(both.drop_nulls("index").sort("index")["frame"])
