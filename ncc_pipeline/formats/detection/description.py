"""Say how a file was read, so that a wrong reading shows."""

from dataclasses import dataclass, field

import numpy as np

from ncc_pipeline.formats.layouts import BOX_CENTRE_AND_SIZE, DEGREES, Layout
from ncc_pipeline.fragments import Array, Fragments, T, Y
from ncc_pipeline.times import iso

_DATES_FROM = 1e8  # seconds


@dataclass
class Extent:
    """Of time, x and y."""

    low: Array = field(default_factory=lambda: np.full(3, np.inf))
    high: Array = field(default_factory=lambda: np.full(3, -np.inf))
    step: float | None = None

    def include(self, fragments: Fragments) -> None:
        points = fragments.points[: Y + 1]
        self.low, self.high = np.minimum(self.low, points.min(axis=1)), np.maximum(self.high, points.max(axis=1))
        if self.step is not None:
            return
        steps = np.delete(np.diff(points[T]), fragments.spans[1:, 0] - 1)[:100_000]
        if (steps > 0).any():
            self.step = float(steps[(steps > 0) & (steps < 1.5 * np.median(steps[steps > 0]))].mean())


def describe(layout: Layout, units: str, extent: Extent, *, named: bool = False) -> list[str]:
    """The user may have `named` the units."""
    columns = ", ".join(
        name if name == column else f"{name} = {column}" for name, column in layout.names.items() if "_of_" not in name
    )
    centre = "; x and y are a box's centre (if its corner, pass --columns left=x,top=y)" * (
        layout.geometry == BOX_CENTRE_AND_SIZE
    )
    lines = [f"read as {layout.title}: {columns}{centre}"]
    if not np.isfinite(extent.low).all():
        return lines
    (start, left, top), (end, right, bottom) = extent.low, extent.high
    given = layout.units.get(layout.geometry[0])
    if layout.geometry == DEGREES:
        place = f"longitude {left:.5f} to {right:.5f}, latitude {top:.5f} to {bottom:.5f}"
    else:
        origin = (
            f" (converted from {given})"
            if given and given != units
            else " (assumed)" * (not (given or named) and units != "pixels")
        )
        place = f"x {left:,.6g} to {right:,.6g}, y {top:,.6g} to {bottom:,.6g} {units}{origin}"
    rate = (
        f"{layout.fps:g} frames a second"
        if layout.fps
        else f"{1 / extent.step:.3g} points a second"
        if extent.step
        else ""
    )
    period = f"{end - start:,.1f} s from {iso(start) if _DATES_FROM < start < 1e11 else f'{start:g} s'}"
    return [*lines, "; ".join(filter(None, (rate, period, place)))]
