"""`make airflow`: the shipped DAGs on a local Airflow, with simulated traffic arriving in real time."""

import contextlib
import itertools
import signal
import time
from collections import deque
from pathlib import Path

import click
import polars as pl

import ncc_pipeline as ncc
from ncc_pipeline.evaluation.highway_simulator import Road
from ncc_pipeline.evaluation.scenes import ROUGH, simulate
from ncc_pipeline.operations.administration import stream_names
from ncc_pipeline.store.server.embedded import EmbeddedServer
from tools.deployment import Deployment, metadata_url
from tools.tracker import feed

STREAM = "live"

_ROAD = Road(vehicles=400, seconds=600, stopped_share=0.2)
_DISORDER = 3.0  # seconds


def feed_without_end(url: str) -> None:
    for seed in itertools.count(int(time.time())):
        points = simulate(_ROAD, ROUGH, seed=seed, start=round(time.time())).points
        deque(
            feed(url, STREAM, points.with_columns(fragment_id=f"{seed}-" + pl.col("fragment_id")), disorder=_DISORDER),
            0,
        )


@click.command()
@click.option("--port", default=8080, show_default=True, help="Another is taken if this one is in use.")
@click.option("--home", type=click.Path(path_type=Path), default=".airflow", show_default=True)
def main(port: int, home: Path) -> None:
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    url = EmbeddedServer().start()
    if STREAM not in stream_names(ncc.Database(url)):
        ncc.create_stream(ncc.Database(url), STREAM)
    click.echo("Starting Airflow; this takes about a minute.", err=True)
    with (
        contextlib.suppress(KeyboardInterrupt),
        Deployment(home, metadata_url(url, "airflow"), url, port=port) as airflow,
    ):
        airflow.start()
        click.echo(f"Airflow is at {airflow.url}\nLog in as admin, with the password in {airflow.passwords}")
        click.echo(f"Feeding stream {STREAM!r}; watch it with .venv/bin/ncc status. Ctrl-C stops Airflow and the feed.")
        feed_without_end(url)


if __name__ == "__main__":
    main()
