"""The report as one HTML file that needs no network."""

from importlib.resources import files
from typing import IO, Any

import jinja2
import numpy as np
import plotly.graph_objects as go
from plotly.offline import get_plotlyjs
from plotly.subplots import make_subplots

from ncc_pipeline.report.content import COLOURS, Content, polyline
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
    template = environment.from_string(files(__package__).joinpath("page.html").read_text(encoding="utf-8"))
    figures = {"diagram": _diagram(content), "graph": _graph_size(content), "time": _time_per_step(content)}
    # Plotly escapes the characters that could end a script.
    scripts = {name: figure.to_json() for name, figure in figures.items()}
    file.write(template.render(content=content, figures=scripts, plotly=get_plotlyjs(), iso=iso).encode())


def _diagram(content: Content) -> Any:
    directions, kinds = content.directions, ("fragments", "trajectories")
    titles = [content.title(kind, direction) for direction in directions for kind in kinds]
    figure = make_subplots(
        len(directions), 2, "all", "all", subplot_titles=titles, horizontal_spacing=0.02, vertical_spacing=0.08
    )
    for row, direction in enumerate(directions, 1):
        for column, kind in enumerate(kinds, 1):
            for number, colour in enumerate(COLOURS):
                lines = getattr(content, kind).filter(direction=direction, colour=number)
                seconds, x = polyline(lines, content.start)
                # Each id is sent once; the page repeats it for the vertices of its line.
                runs = lines["id"].rle().struct.unnest()
                meta = {"ids": runs["value"].to_list(), "vertices": runs["len"].to_list()}
                trace = go.Scattergl(x=seconds, y=x, mode="lines", line={"color": colour, "width": 1.3}, meta=meta)
                trace.hovertemplate = "%{text}<br>%{x:.1f} s, x = %{y:.0f}<extra></extra>"
                figure.add_trace(trace, row, column)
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
