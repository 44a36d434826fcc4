"""Signs of a poor fit that several kinds of site share, in words."""

import numpy as np

from ncc_pipeline.engine.calibration.evidence import ENOUGH
from ncc_pipeline.settings import Settings

CALIBRATE = "`ncc calibrate` or --calibrate"

_BROKEN = 0.3  # of the hand-overs between two cameras


def once_calibrated(misfit: str) -> str:
    return misfit.removesuffix(f" Use {CALIBRATE}.")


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
        f" A camera may be off. Use {CALIBRATE}."
    ]


def percentile(values: np.ndarray, share: float) -> float:
    return float(np.quantile(values, share)) if len(values) else float("nan")
