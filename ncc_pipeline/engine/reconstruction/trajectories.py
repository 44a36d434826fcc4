"""The way into reconstruction."""

from ncc_pipeline.engine.models.presets import model_of
from ncc_pipeline.engine.reconstruction import boxes
from ncc_pipeline.engine.reconstruction.headings import with_headings
from ncc_pipeline.engine.reconstruction.layout import Resume
from ncc_pipeline.engine.reconstruction.sampling import Pieces
from ncc_pipeline.engine.reconstruction.smooth import finished, fit_splines
from ncc_pipeline.fragments import Fragments
from ncc_pipeline.settings import Settings, preset_of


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
