"""The way into reconstruction."""

import polars as pl

from ncc_pipeline.engine.models.presets import model_of
from ncc_pipeline.engine.reconstruction import boxes
from ncc_pipeline.engine.reconstruction.headings import with_headings
from ncc_pipeline.engine.reconstruction.layout import Resume
from ncc_pipeline.engine.reconstruction.sampling import Pieces
from ncc_pipeline.engine.reconstruction.smooth import finished, fit_splines
from ncc_pipeline.fragments import Fragments
from ncc_pipeline.settings import Settings, preset_of

_SHARE = 300_000  # points


def reconstruct(members: Fragments, resume: Resume, settings: Settings) -> Pieces:
    """Fit the trajectories that the table's `trajectory_id` names.

    Of one that resumes, only the first fragment and those that reach into that piece are needed.
    """
    model = model_of(settings)
    if model.path is None:
        return boxes.reconstruct(members, resume, settings)
    pieces, grid = fit_splines(model.with_guides(members), resume, settings, model.unit, model.path)
    if preset_of(settings).headings:
        pieces = with_headings(pieces, grid.pieces["seconds"], model.unit)
    return finished(pieces, grid, settings)


def in_shares(members: pl.DataFrame) -> list[pl.DataFrame]:
    """Whole trajectories, in the order of their ids, in shares that are worth a thread and fit its cache."""
    numbered = members.sort("trajectory_id").with_columns(share=(pl.col("stop") - pl.col("start")).cum_sum() // _SHARE)
    return numbered.with_columns(pl.max("share").over("trajectory_id")).partition_by("share", include_key=False)
