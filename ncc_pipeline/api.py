"""`stitch` and `calibrate`, as Python calls them."""

import logging
from collections.abc import Mapping
from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from typing import Any

import polars as pl

from ncc_pipeline import results
from ncc_pipeline.engine.association.custom_costs import LinkCost
from ncc_pipeline.engine.calibration.evidence import ENOUGH
from ncc_pipeline.engine.calibration.loop import calibrate_fragments
from ncc_pipeline.engine.stitching import tracked_fragments
from ncc_pipeline.errors import NccError
from ncc_pipeline.formats import writing
from ncc_pipeline.formats.cells import frames
from ncc_pipeline.formats.cells.tables import ROW
from ncc_pipeline.formats.reading import ReadOptions, Source
from ncc_pipeline.fragments import ids_and_times
from ncc_pipeline.operations import own_rows
from ncc_pipeline.operations.files import open_all, stitch_inputs, stitch_sources
from ncc_pipeline.operations.inputs import Inputs, read_inputs
from ncc_pipeline.pipeline.load_report import LoadReport
from ncc_pipeline.settings import Settings, given

log = logging.getLogger(__name__)

_Path = str | PathLike[str]


@dataclass(frozen=True)
class Stitched(results.Stitched):
    """`links` has a row per fragment, `trajectories` per trajectory, `points` per trajectory and instant.

    `classes` has the commonest `object_class` of each trajectory that has one.
    """

    @property
    def rows(self) -> Any:
        """The input with a `trajectory_id`, as a frame of the kind that was given, or of Polars for a file."""
        return self._held("rows")

    def save(self, points: _Path | None = None, *, links: _Path | None = None, rows: _Path | None = None) -> None:
        """Write the files that `ncc stitch` writes for `--output`, `--links` and `--rows`."""
        done, paths = self._held("done"), [Path(path) if path else None for path in (points, links, rows)]
        if not any(paths):
            raise NccError("name a file for the points, the links or the rows")
        writing.check_names(*paths)
        own_rows.check_outputs((Path(source.name) for source in done.inputs.sources), *paths)
        own_rows.save(done, *paths)

    def save_report(self, path: _Path) -> None:
        """Draw the result, as .html or .png."""
        from ncc_pipeline.report.rendering import write_file_report

        write_file_report(self._held("done"), Path(path))

    def _held(self, name: str) -> Any:
        if f"_{name}" not in vars(self):
            raise NccError("this is a copy of a result, and has not its input; use what `stitch` returned")
        return vars(self)[f"_{name}"]

    def __getstate__(self) -> dict[str, Any]:
        """Open inputs cannot be pickled."""
        return {name: value for name, value in vars(self).items() if name != "_done"}


def stitch(
    points: Any,
    settings: Settings | None = None,
    *,
    link_cost: LinkCost | None = None,
    calibrate: bool = False,
    columns: Mapping[str, str] | None = None,
    fps: float | None = None,
    encoding: str | None = None,
    format: str | None = None,
    time_unit: str | None = None,
    time_format: str | None = None,
    recording: str | None = None,
) -> Stitched:
    """Stitch a Polars, pandas or Arrow frame with a row per point, a file, or a list of files.

    Columns are recognised, and the options of reading work, as for `ncc stitch`. With `calibrate`, what `settings` does
    not name is learned first. `link_cost` receives a frame of candidate pairs, and returns their costs.
    """
    options = ReadOptions(columns or {}, fps, encoding, format, time_unit, time_format, recording)
    kept = given(settings) if settings else {}
    sources = open_all(points, options, kept)
    if inputs := _as_it_is(sources, settings):
        done = stitch_inputs(inputs, settings or Settings(), kept, calibrate=calibrate, link_cost=link_cost)
        if (rejected := done.result.links.filter(fate="rejected")).height:
            log.warning(
                "%d fragments were rejected, such as %r: %s", rejected.height, *rejected["fragment_id", "note"].row(0)
            )
    else:
        done = stitch_sources(sources, kept, calibrate=calibrate, link_cost=link_cost, on_read=_log_reading)
    if isinstance(points, str | PathLike | list | tuple):
        rows = own_rows.own_rows(done)
    else:
        rows = frames.with_column(points, lambda count: own_rows.trajectory_ids(done, _numbers(count)))
    stitched = Stitched(**vars(done.result))
    vars(stitched).update(_done=done, _rows=rows)  # not fields, which programs may list or replace
    return stitched


def calibrate(
    points: Any,
    settings: Settings | None = None,
    *,
    columns: Mapping[str, str] | None = None,
    fps: float | None = None,
    encoding: str | None = None,
    format: str | None = None,
    time_unit: str | None = None,
    time_format: str | None = None,
    recording: str | None = None,
) -> Settings:
    """Learn settings from what `stitch` takes, with no labels. Those that `settings` names are kept."""
    options = ReadOptions(columns or {}, fps, encoding, format, time_unit, time_format, recording)
    overrides = given(settings) if settings else {}
    sources = open_all(points, options, overrides)
    kept = sources[0].settings_with(overrides)
    inputs = _as_it_is(sources, settings) or read_inputs(sources, Settings(**kept), _log_reading)
    calibration = calibrate_fragments(inputs.fragments, kept)
    log.log(logging.WARNING if calibration.fragments < ENOUGH else logging.INFO, "\n".join(calibration.summary()))
    return calibration.settings


def _as_it_is(sources: list[Source], settings: Settings | None) -> Inputs | None:
    """A frame with our own names holds fragments as a stream's table would, so the engine alone judges its points."""
    if len(sources) > 1 or (plain := sources[0].plain) is None:
        return None
    fragments = tracked_fragments(plain, settings or Settings())
    return Inputs(sources, fragments, [ids_and_times(plain).with_columns(plain.select(pl.col(f"^({ROW}|frame)$")))])


def _numbers(count: int) -> pl.Series:
    return pl.int_range(1, count + 1, eager=True)


def _log_reading(source: Source, report: LoadReport) -> None:
    log.info("%s: %s", source.name, "; ".join(report.reading))
    for refusal in report.refusals:
        log.warning("%s: refused %s", source.name, refusal)
