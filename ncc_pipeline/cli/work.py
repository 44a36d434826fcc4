"""Commands that process a stream."""

from contextlib import suppress
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING

import click

from ncc_pipeline.cli import options
from ncc_pipeline.cli.options import OUTPUT, open_database
from ncc_pipeline.cli.output import outcomes_in_words, print_table, progress_bars, shown
from ncc_pipeline.errors import NccError

if TYPE_CHECKING:
    from ncc_pipeline.pipeline.jobs import RunSummary


@click.command()
@click.option("--scene", type=click.Choice(["highway", "roundabout"]), default="highway", show_default=True)
@click.option("--seed", type=click.IntRange(0), default=0, show_default=True, help="Of the simulation.")
@click.option("--output", "-o", type=OUTPUT, default="ncc-demo.html", show_default=True, help="The report.")
@options.database_option
def demo(scene: str, seed: int, output: Path) -> None:
    """Simulate the paper's experiment, or a roundabout, and print the paper's Table I for it."""
    from ncc_pipeline.analysis.demo import run_demo
    from ncc_pipeline.report.rendering import write_report

    database = open_database()
    with progress_bars() as progress:
        stream, columns = run_demo(database, scene, seed, progress)
    measures = {
        "Distinct objects": "trajectories",
        "Fragments per GT": "fragments_per_object",
        "Switches per GT": "switches_per_object",
    }
    click.echo("Table I: evaluation results\n")
    print_table(
        [
            ["Metric", *columns],
            *([label, *(scores[key] for scores in columns.values())] for label, key in measures.items()),
        ]
    )
    write_report(database, stream, output)
    click.echo(f"\nThe results are in stream {stream!r}, and drawn in {output}", err=True)


@click.command()
@click.option(
    "--until", metavar="TIME", help="Take in what ends by then, and move the clock there. Epoch seconds or ISO 8601."
)
@click.option("--final", is_flag=True, help="The input has ended: close every trajectory.")
@click.option("--follow", is_flag=True, help="Keep running, until interrupted.")
@click.option(
    "--every",
    type=click.FloatRange(0, 86_400, min_open=True),
    metavar="SECONDS",
    help="Between a follower's rounds.  [default: 3]",
)
@options.batch_size_option
@options.stream_options
def run(until: str | None, final: bool, follow: bool, every: float | None, batch_size: int, stream: str) -> None:
    """Resume a stream: repair late data, associate, reconstruct."""
    from ncc_pipeline.pipeline import following, jobs

    if (follow and (until or final)) or (every and not follow):
        raise NccError("--follow goes with --every, and with neither --until nor --final")
    database = open_database()
    if follow:
        with suppress(KeyboardInterrupt):  # a round that is cut short leaves nothing half done
            for summary in following.follow(database, stream, every or 3.0, batch_size):
                if summary.fragments or summary.replayed or summary.trajectories:
                    _print_run(summary)
        return
    with progress_bars() as progress:
        summary = jobs.run(database, stream, until=until, final=final, batch_size=batch_size, progress=progress)
    _print_run(summary)


@click.command()
@options.period_options
@click.option("--cancel", is_flag=True, help="Give up the backfill or repair that is under way, or was stopped.")
@options.batch_size_option
@options.stream_options
def backfill(start: str | None, end: str | None, cancel: bool, batch_size: int, stream: str) -> None:
    """Recompute a period, and what depends on it. If stopped, run it again."""
    from ncc_pipeline.pipeline.jobs import backfill, cancel_replay

    database = open_database()
    if cancel:
        click.echo(
            "Cancelled; the results are as they were." if cancel_replay(database, stream) else "No replay is under way."
        )
        return
    with progress_bars() as progress:
        summary = backfill(database, stream, start=start, end=end, batch_size=batch_size, progress=progress)
    _print_run(summary)


def _print_run(summary: "RunSummary") -> None:
    click.echo(
        f"{shown(summary.stream)}: {summary.fragments:,} new fragments, {summary.replayed:,} replayed;"
        f" {summary.trajectories:,} trajectories written, closed or removed; {outcomes_in_words(asdict(summary))}"
    )


COMMANDS = (demo, run, backfill)
