"""Notice when fragments contradict their settings. The solver is exact either way, so nothing else would."""

import numpy as np
import polars as pl

from ncc_pipeline.engine import maps
from ncc_pipeline.engine.calibration.evidence import ENOUGH, Evidence
from ncc_pipeline.engine.models import model_of
from ncc_pipeline.fragments import Fragments, looks_like_degrees
from ncc_pipeline.settings import Settings, preset_of

SAMPLE = 2000  # of the newest fragments
CALIBRATE = "`ncc calibrate` or --calibrate"

_MANY = 0.25  # of the fragments
_BROKEN = 0.3  # of the hand-overs between two cameras


def misfits(fragments: Fragments, decisions: pl.DataFrame, settings: Settings) -> list[str]:
    """Each names its remedy. The fragments are as they were stored."""
    model = model_of(settings)
    evidence = Evidence.of(fragments, decisions, model)
    if not len(evidence.fragments):
        return []
    found = model.misfits(evidence)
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
            f" same stretch, check --units, or lower --position-noise, which {CALIBRATE} measures."
        )
    return found


def too_noisy(measured: float, settings: Settings) -> list[str]:
    if measured <= 2 * settings.position_noise:
        return []
    return [
        f"Positions err by about {measured:.2g}, and position_noise assumes {settings.position_noise:g}."
        f" Use {CALIBRATE}."
    ]


def broken_seam(place: str, handed_over: int, broken: int) -> list[str]:
    """Of the fragments that begin at a seam, `broken` found no predecessor."""
    if broken < ENOUGH or broken < _BROKEN * handed_over:
        return []
    return [
        f"Links fail {place}: {broken:,} of {handed_over:,} tracks start anew there."
        f" A camera may be off; use {CALIBRATE}."
    ]


def percentile(values: np.ndarray, share: float) -> float:
    return float(np.quantile(values, share)) if len(values) else float("nan")
