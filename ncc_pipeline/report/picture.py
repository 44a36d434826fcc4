"""The time-space diagram, or the plan view, as a PNG."""

from typing import IO

import numpy as np
import polars as pl
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure

from ncc_pipeline.report.content import COLOURS, KINDS, Content, polyline
from ncc_pipeline.settings import preset_of
from ncc_pipeline.times import iso


def write_picture(content: Content, file: IO[bytes]) -> None:
    directions = content.directions
    figure = Figure(figsize=(13, 6.4 if content.plan_view else 0.4 + 4 * len(directions)), layout="constrained")
    for direction, row in zip(directions, figure.subplots(len(directions), 2, sharex=True, sharey=True, squeeze=False)):
        for kind, axes in zip(KINDS, row):
            (_from_above if content.plan_view else _against_time)(axes, content, kind, content.lines(kind, direction))
            axes.set_title(content.heading(kind, direction))
            axes.spines[["top", "right"]].set_visible(False)
        row[0].set_ylabel(f"{'y' if content.plan_view else 'x'} ({content.settings.units})")
    figure.savefig(file, format="png", dpi=110)


def _against_time(axes: Axes, content: Content, kind: str, lines: pl.DataFrame) -> None:
    axes.set_xlabel(f"seconds since {iso(content.start)}")
    seconds = pl.col("timestamp") - content.start
    if kind == "fragments" or lines.is_empty():
        _in_colours(axes, lines, seconds, pl.col("x"))
        return
    vertices = np.column_stack([polyline(lines, seconds), polyline(lines, pl.col("x"))])
    segments = np.stack([vertices[:-1], vertices[1:]], axis=1)
    whole = np.isfinite(segments).all(axis=(1, 2))
    by_speed = LineCollection(
        list(segments[whole]), array=polyline(lines, pl.col("speed"))[:-1][whole], cmap="viridis", linewidth=0.9
    )
    by_speed.set_clim(0, np.quantile(lines["speed"].to_numpy(), 0.99) or 1)
    axes.figure.colorbar(axes.add_collection(by_speed), ax=axes, label=f"{content.settings.units} a second", pad=0.01)
    axes.autoscale()


def _from_above(axes: Axes, content: Content, kind: str, lines: pl.DataFrame) -> None:
    filled, settings = pl.col("filled"), content.settings
    _in_colours(axes, lines, pl.when(~filled).then("x"), pl.col("y"))
    if kind == "trajectories":
        in_a_gap = pl.when(filled | filled.shift(1) | filled.shift(-1)).then("x")
        axes.plot(
            polyline(lines, in_a_gap),
            polyline(lines, pl.col("y")),
            ":",
            color="black",
            linewidth=0.7,
            alpha=0.5,
            zorder=1,
            label="filled",
        )
        for gates, marker, colour, label in (
            (content.gates["entries"], "^", "#00a000", "entry"),
            (content.gates["exits"], "s", "#d00000", "exit"),
        ):
            if gates:
                places = np.array([(gate.x, gate.y) for gate in gates]).T
                axes.plot(*places, marker, color=colour, markeredgecolor="white", markersize=8, label=label)
        axes.legend(loc="upper right", frameon=False)
    axes.set(xlabel=f"x ({settings.units})", aspect="equal")
    axes.ticklabel_format(style="plain", useOffset=False)  # a map's coordinates have seven digits
    axes.locator_params(nbins=5)
    axes.yaxis.set_inverted(preset_of(settings).boxes)


def _in_colours(axes: Axes, lines: pl.DataFrame, across: pl.Expr, up: pl.Expr) -> None:
    for number, colour in enumerate(COLOURS):
        own = lines.filter(colour=number)
        axes.plot(polyline(own, across), polyline(own, up), color=colour, linewidth=0.9)
