"""`make bench`: each figure against its baseline in the same run."""

import os
import platform
import shutil
from functools import partial
from pathlib import Path

import click

from benchmarks import against_release, engine_speed, pipeline_speed, second_opinion, stock_server, storage
from benchmarks.measuring import Row
from benchmarks.tables import print_markdown
from ncc_pipeline.store.server.embedded import EmbeddedServer

_PARTS = {
    "engine": engine_speed.engine,
    "verify": second_opinion.verify,
    "junction": engine_speed.junction,
    "calibration": engine_speed.calibration,
    "results": storage.results,
    "jit": stock_server.jit,
    "retention": storage.retention,
    "load": pipeline_speed.load,
    "usual": pipeline_speed.usual,
    "scheduled": pipeline_speed.scheduled,
    "scaling": pipeline_speed.scaling,
    "full-size": pipeline_speed.full_size,
    "first-run": against_release.first_run,
    "final-run": against_release.final_run,
}


@click.command()
@click.argument("parts", nargs=-1, type=click.Choice([*_PARTS, "crossroads"]))
@click.option("--data", type=click.Path(path_type=Path), default="../shared", help="The labelled scenes.")
@click.option("--folder", type=click.Path(path_type=Path), default=".bench", help="For the scenes and the server.")
def main(parts: tuple[str, ...], data: Path, folder: Path) -> None:
    """Run these PARTS, or all."""
    rows, server = [], EmbeddedServer(folder / "server")
    known = _PARTS | {"crossroads": partial(against_release.crossroads, data)}
    try:
        for part in parts or known:
            for row in known[part](folder / "scenes"):
                click.echo(" | ".join(row), err=True)
                rows.append(row)
    finally:
        server.stop()
        shutil.rmtree(server.home, ignore_errors=True)
    click.echo(f"\n{os.cpu_count()} cores, {platform.machine()}, Python {platform.python_version()}\n")
    print_markdown([name.capitalize() for name in Row._fields], rows)


if __name__ == "__main__":
    main()
