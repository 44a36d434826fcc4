"""The time-space diagram as a PNG."""

from typing import IO

from matplotlib.figure import Figure

from ncc_pipeline.report.content import COLOURS, KINDS, Content, polyline
from ncc_pipeline.times import iso


def write_picture(content: Content, file: IO[bytes]) -> None:
    directions = content.directions
    figure = Figure(figsize=(13, 0.4 + 4 * len(directions)), layout="constrained")
    for direction, row in zip(directions, figure.subplots(len(directions), 2, sharex=True, sharey=True, squeeze=False)):
        for kind, axes in zip(KINDS, row):
            lines = content.lines(kind, direction)
            for number, colour in enumerate(COLOURS):
                axes.plot(*polyline(lines.filter(colour=number), content.start), color=colour, linewidth=0.9)
            axes.set(title=content.title(kind, direction), xlabel=f"seconds since {iso(content.start)}")
            axes.spines[["top", "right"]].set_visible(False)
        row[0].set_ylabel(f"x ({content.settings.units})")
    figure.savefig(file, format="png", dpi=110)
