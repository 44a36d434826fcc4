"""Between degrees in WGS 84 and a projected system."""

import threading
from functools import cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ncc_pipeline.errors import NccError

_WGS_84 = "EPSG:4326"
_TRUE_SCALE = 0.03  # by which a projection may stretch distances
_in_use = threading.Lock()  # a transformer serves one thread at a time


@cache
def units_of(crs: str) -> str:
    import pyproj

    try:
        system = pyproj.CRS.from_authority(*crs.split(":"))
    except (pyproj.exceptions.CRSError, TypeError):
        raise NccError(f"{crs!r} names no coordinate system; write it as in EPSG:32633") from None
    unit = system.axis_info[0].unit_name
    if not system.is_projected or not (unit == "metre" or unit.endswith("foot")):
        raise NccError(f"{crs} is not projected to metres or feet; give degrees as longitude and latitude, with no crs")
    return "metres" if unit == "metre" else "feet"


def distortion(crs: str, x: NDArray[np.float64], y: NDArray[np.float64]) -> float | None:
    """The factor by which the system stretches distances at these points, if that matters."""
    import pyproj

    middle = to_degrees(crs, np.median(x, keepdims=True), np.median(y, keepdims=True))
    scale = float(pyproj.Proj(crs).get_factors(*middle[:, 0].tolist()).meridional_scale)
    return scale if not abs(scale - 1) <= _TRUE_SCALE else None


@cache
def _transformer(crs: str) -> Any:
    import pyproj

    return pyproj.Transformer.from_crs(_WGS_84, crs, always_xy=True)


def from_degrees(crs: str, longitude: NDArray[np.float64], latitude: NDArray[np.float64]) -> NDArray[np.float64]:
    """Infinite where there is no such place."""
    with _in_use:
        return np.array(_transformer(crs).transform(longitude.tolist(), latitude.tolist()))


def to_degrees(crs: str, x: NDArray[np.float64], y: NDArray[np.float64]) -> NDArray[np.float64]:
    with _in_use:
        return np.array(_transformer(crs).transform(x.tolist(), y.tolist(), direction="INVERSE"))
