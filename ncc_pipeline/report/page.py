"""The report as one HTML file that needs no network."""

from base64 import b64encode
from importlib.resources import files
from itertools import product
from typing import IO, Any

import jinja2
import numpy as np
import plotly.graph_objects as go
import polars as pl
from plotly.offline import get_plotlyjs
from plotly.subplots import make_subplots

from ncc_pipeline.report.content import COLOURS, KINDS, Content, polyline
from ncc_pipeline.settings import preset_of
from ncc_pipeline.times import iso

_STEPS = {
    "read": "read",
    "add_node": "AddNode (costs)",
    "find_min_cycle": "FindMinCycle and PushFlow",
    "clean_graph": "CleanGraph and trajectories",
    "write": "write",
}
_SPEED_COLOURS = ("#440154", "#46327e", "#365c8d", "#277f8e", "#1fa187", "#4ac16d", "#a0da39", "#e5c800")
_LAYOUT = {"template": "plotly_white", "margin": {"l": 60, "r": 10, "t": 40, "b": 50}, "font": {"size": 13}}


def write_page(content: Content, file: IO[bytes]) -> None:
    environment = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined)
    figures = {"graph": _graph_size(content), "time": _time_per_step(content)} if content.batches else {}
    figures |= {} if content.plan_view else {"diagram": _empty_diagram(content)}
    view = _plan(content) if content.plan_view else _road(content)
    page = environment.from_string(_resource("page.html")).render(
        content=content,
        # Plotly escapes the characters that could end a script.
        figures={name: figure.to_json() for name, figure in figures.items()},
        view=view,
        plotly=get_plotlyjs() if figures else "",
        scripts=[_resource(name) for name in ("lines.js", "plan.js" if content.plan_view else "diagram.js")],
        iso=iso,
    )
    file.write(page.encode())


def _resource(name: str) -> str:
    return files(__package__).joinpath(name).read_text(encoding="utf-8")


def _panels(content: Content, **columns: pl.Expr) -> list[dict[str, Any]]:
    columns["seconds"] = pl.col("timestamp") - content.start
    return [
        {
            "ids": lines["id"].rle().struct.field("value").to_list(),
            "columns": {
                name: b64encode(polyline(lines, values).astype("<f4").tobytes()).decode()
                for name, values in columns.items()
            },
        }
        for lines in (content.lines(kind, direction) for direction in content.directions for kind in KINDS)
    ]


def _plan(content: Content) -> dict[str, Any]:
    """Places are from a corner of the scene, as map coordinates have too many digits for 32 bits."""
    settings = content.settings
    x, y = pl.concat([content.fragments, content.trajectories]).select(pl.col("x", "y").min().fill_null(0.0)).row(0)
    return {
        "panels": _panels(content, x=pl.col("x") - x, y=pl.col("y") - y, filled=pl.col("filled")),
        "colours": COLOURS,
        "units": settings.units,
        "yDown": preset_of(settings).boxes,
        **{
            name: [[gate.x - x, gate.y - y, gate.vx, gate.vy] for gate in gates]
            for name, gates in content.gates.items()
        },
    }


def _road(content: Content) -> dict[str, Any]:
    """Lanes are strips of the lane width, laid where the traffic is densest."""
    width, lines = content.settings.lane_width, pl.concat([content.fragments, content.trajectories])
    y = lines["y"].to_numpy()
    middle = float(np.angle(np.exp(2j * np.pi * y / width).sum()) / (2 * np.pi) * width)
    lanes, counts = np.unique(np.rint((y - middle) / width), return_counts=True)
    return {
        "panels": _panels(content, x=pl.col("x"), speed=pl.col("speed"), lane=((pl.col("y") - middle) / width).round()),
        "colours": COLOURS,
        "speedColours": _SPEED_COLOURS,
        "topSpeed": float(np.ceil(lines["speed"].quantile(0.99) or 1.0)),
        "lanes": [(int(lane), middle + lane * width) for lane in lanes[counts > len(y) / 200]],
    }


def _empty_diagram(content: Content) -> Any:
    """A trace for each panel and colour, which diagram.js fills."""
    directions, label = content.directions, "%{text}<br>%{x:.1f} s, x = %{y:.0f}<extra></extra>"
    titles = [content.heading(kind, direction) for direction in directions for kind in KINDS]
    figure = make_subplots(
        len(directions), 2, "all", "all", subplot_titles=titles, horizontal_spacing=0.02, vertical_spacing=0.08
    )
    for row, column, colour in product(range(len(directions)), range(len(KINDS)), COLOURS):
        trace = go.Scatter(x=[], y=[], mode="lines", line={"color": colour, "width": 1.3}, hovertemplate=label)
        figure.add_trace(trace, row + 1, column + 1)
    figure.update_xaxes(title=f"seconds since {iso(content.start)}", row=len(directions))
    figure.update_yaxes(title=f"x ({content.settings.units})", col=1)
    return figure.update_layout(height=100 + 420 * len(directions), showlegend=False, hovermode="closest", **_LAYOUT)


def _graph_size(content: Content) -> Any:
    steps, done = [np.zeros(0)], 0
    for batch in content.batches:
        steps.append(np.linspace(done, done + batch["fragments"], len(batch["graph_nodes"]) + 1)[1:])
        done += batch["fragments"]
    series = {
        name: [size for batch in content.batches for size in batch[f"graph_{name}"]] for name in ("nodes", "edges")
    }
    return _chart(np.concatenate(steps), series, "live in the graph")


def _time_per_step(content: Content) -> Any:
    series = {
        label: np.cumsum([0, *(batch["seconds"][step] for batch in content.batches)]) for step, label in _STEPS.items()
    }
    return _chart(np.cumsum([0, *(batch["fragments"] for batch in content.batches)]), series, "cumulative seconds")


def _chart(steps: Any, series: dict[str, Any], measure: str) -> Any:
    traces = [go.Scatter(x=steps, y=values, name=name, mode="lines") for name, values in series.items()]
    axes = {
        "xaxis_title": "fragments processed",
        "yaxis_title": measure,
        "legend": {"orientation": "h", "y": 1.02, "yanchor": "bottom"},
    }
    return go.Figure(traces).update_layout(height=360, colorway=COLOURS, **axes, **_LAYOUT)
