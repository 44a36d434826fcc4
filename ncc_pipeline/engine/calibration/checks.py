"""Notice when fragments contradict their settings. The solver is exact either way, so nothing else would."""

import polars as pl

from ncc_pipeline import maps
from ncc_pipeline.engine.calibration.evidence import ENOUGH, Evidence
from ncc_pipeline.engine.calibration.learners import learner_of
from ncc_pipeline.engine.calibration.symptoms import CALIBRATE, once_calibrated
from ncc_pipeline.engine.models.presets import model_of
from ncc_pipeline.fragments import Fragments, looks_like_degrees
from ncc_pipeline.settings import Settings, preset_of

SAMPLE = 2000  # of the newest fragments

_MANY = 0.25  # of the fragments


def misfits(
    fragments: Fragments, decisions: pl.DataFrame, settings: Settings, *, calibrated: bool = False
) -> list[str]:
    """Each names its remedy, unless that is to calibrate and was just done. The fragments are as they were stored."""
    model = model_of(settings)
    evidence = Evidence.of(fragments, decisions, model)
    if not len(evidence.fragments):
        return []
    found = learner_of(settings).misfits(evidence, model)
    if settings.crs and (
        scale := maps.distortion(settings.crs, *(evidence.summaries.knots[axis] * model.unit for axis in "xy"))
    ):
        found.append(f"{settings.crs} stretches distances here by a factor of {scale:.2f}. Name a local --crs.")
    if not preset_of(settings).boxes and looks_like_degrees(evidence.fragments.to_points()):
        found.append("x and y look like degrees. If they are, give them as longitude and latitude.")
    total = evidence.decisions.height
    excluded, merged = evidence.decisions.filter(fate="excluded").height, evidence.decisions["duplicate_of"].count()
    if excluded > _MANY * total and (total >= ENOUGH or excluded == total):
        found.append(
            f"{excluded / total:.0%} of the fragments were excluded as false detections. If they are real,"
            " lower --inclusion-cost, and keep --enter-cost and --exit-cost at 0."
        )
    if merged > _MANY * total and total >= ENOUGH:
        found.append(
            f"{merged / total:.0%} of the fragments were merged into others as duplicates. Unless cameras see the"
            f" same stretch, check --units, or lower --position-noise. Use {CALIBRATE}."
        )
    return [once_calibrated(misfit) for misfit in found] if calibrated else found
