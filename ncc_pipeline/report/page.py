"""The report as one HTML file that needs no network."""

from base64 import b64encode
from importlib.resources import files
from itertools import product
from typing import IO, Any

import jinja2
import numpy as np
import plotly.graph_objects as go
from plotly.offline import get_plotlyjs
from plotly.subplots import make_subplots

from ncc_pipeline.report.content import COLOURS, KINDS, Content, polyline
from ncc_pipeline.times import iso

_STEPS = {
    "read": "read",
    "add_node": "AddNode (costs)",
    "find_min_cycle": "FindMinCycle and PushFlow",
    "clean_graph": "CleanGraph and trajectories",
    "write": "write",
}
_LAYOUT = {"template": "plotly_white", "margin": {"l": 60, "r": 10, "t": 40, "b": 50}, "font": {"size": 13}}


def write_page(content: Content, file: IO[bytes]) -> None:
    environment = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined)
    figures = {"diagram": _empty_diagram(content), "graph": _graph_size(content), "time": _time_per_step(content)}
    page = environment.from_string(_resource("page.html")).render(
        content=content,
        # Plotly escapes the characters that could end a script.
        figures={name: figure.to_json() for name, figure in figures.items()},
        panels=[_panel(content, kind, direction) for direction in content.directions for kind in KINDS],
        plotly=get_plotlyjs(),
        diagram_script=_resource("diagram.js"),
        iso=iso,
    )
    file.write(page.encode())


def _resource(name: str) -> str:
    return files(__package__).joinpath(name).read_text(encoding="utf-8")


def _panel(content: Content, kind: str, direction: int) -> dict[str, Any]:
    lines = content.lines(kind, direction)
    seconds, x = (b64encode(values.astype("<f4").tobytes()).decode() for values in polyline(lines, content.start))
    return {"ids": lines["id"].rle().struct.field("value").to_list(), "seconds": seconds, "x": x}


def _empty_diagram(content: Content) -> Any:
    """A trace for each panel and colour, which diagram.js fills."""
    directions, label = content.directions, "%{text}<br>%{x:.1f} s, x = %{y:.0f}<extra></extra>"
    titles = [content.title(kind, direction) for direction in directions for kind in KINDS]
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
