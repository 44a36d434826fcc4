"""Commands that take data in, process it, and hand it out."""

from pathlib import Path
from typing import TYPE_CHECKING

import click

from ncc_pipeline.cli import options
from ncc_pipeline.cli.options import INPUT, OUTPUT, open_database
from ncc_pipeline.cli.output import print_table, progress_bars, shown
from ncc_pipeline.errors import NccError

if TYPE_CHECKING:
    from ncc_pipeline.pipeline.jobs import RunSummary
    from ncc_pipeline.pipeline.loading import LoadReport
    from ncc_pipeline.store.database import Database


@click.command()
@click.option("--seed", type=click.IntRange(0), default=0, show_default=True, help="Of the simulation.")
@click.option("--output", "-o", type=OUTPUT, default="ncc-demo.html", show_default=True, help="The report.")
@options.database_option
def demo(seed: int, output: Path) -> None:
    """Simulate the paper's experiment and print its Table I."""
    from ncc_pipeline.analysis.demo import run_demo
    from ncc_pipeline.report.rendering import write_report

    database = open_database()
    with progress_bars() as progress:
        stream, columns = run_demo(database, seed, progress)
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
@click.argument("files", nargs=-1, required=True, type=INPUT)
@options.reading_options
@options.stream_options
def load(
    files: tuple[Path, ...], columns: dict[str, str], fps: float | None, encoding: str | None, stream: str
) -> None:
    """Store fragments from CSV, TSV, Parquet, I-24 JSON, NGSIM or MOTChallenge files."""
    from ncc_pipeline.pipeline.loading import load

    database, conflicts = open_database(), []
    for path in files:
        with progress_bars() as progress:
            report = load(database, path, stream, columns=columns, fps=fps, encoding=encoding, progress=progress)
        _print_load(path, report)
        conflicts += report.conflicts
    if conflicts:
        raise NccError(
            f"{len(conflicts):,} ids, such as {conflicts[0]!r}, are stored already with other points, which were kept."
            " Load these into another --stream, or DELETE the old ones and `ncc run` first"
        )


@click.command()
@click.option(
    "--until", metavar="TIME", help="Take in what ends by then, and move the clock there. Epoch seconds or ISO 8601."
)
@click.option("--final", is_flag=True, help="The input has ended: close every trajectory.")
@options.batch_size_option
@options.stream_options
def run(until: str | None, final: bool, batch_size: int, stream: str) -> None:
    """Resume a stream: repair late data, associate, reconstruct."""
    from ncc_pipeline.pipeline.jobs import run

    database = open_database()
    with progress_bars() as progress:
        summary = run(database, stream, until=until, final=final, batch_size=batch_size, progress=progress)
    _print_run(database, summary)


@click.command()
@options.period_options
@options.batch_size_option
@options.stream_options
def backfill(start: str | None, end: str | None, batch_size: int, stream: str) -> None:
    """Recompute a period, and what depends on it. If stopped, run it again."""
    from ncc_pipeline.pipeline.jobs import backfill

    database = open_database()
    with progress_bars() as progress:
        summary = backfill(database, stream, start=start, end=end, batch_size=batch_size, progress=progress)
    _print_run(database, summary)


@click.command()
@click.argument("kind", type=click.Choice(["links", "trajectories", "points"]))
@click.argument("output", type=OUTPUT)
@options.period_options
@options.stream_options
def export(kind: str, output: Path, start: str | None, end: str | None, stream: str) -> None:
    """Write results as .csv, .tsv, .parquet, I-24 .json or .jsonl, or MOTChallenge .txt."""
    from ncc_pipeline.operations.files import export

    with progress_bars() as progress:
        export(open_database(), stream, kind, output, options.period(start, end), progress)
    click.echo(f"Wrote {output}", err=True)


@click.command()
@click.argument("file", type=INPUT)
@click.option(
    "--output", "-o", type=OUTPUT, required=True, help="The trajectories' points; format by suffix, as for export."
)
@click.option("--links", type=OUTPUT, help="Also write each fragment's trajectory and fate here.")
@options.reading_options
@options.settings_options
def stitch(
    file: Path,
    output: Path,
    links: Path | None,
    columns: dict[str, str],
    fps: float | None,
    encoding: str | None,
    settings_file: Path | None,
    **settings: str | None,
) -> None:
    """Stitch a file in memory, with no database."""
    from ncc_pipeline.formats import writing
    from ncc_pipeline.formats.reading import ReadOptions
    from ncc_pipeline.operations.files import stitch_file

    for path in filter(None, (output, links)):
        writing.format_of(path)
        if path.exists() and path.samefile(file):
            raise NccError(f"{path} is the input; choose another name for the output")
    overrides = options.given_settings(settings_file, settings)
    result, used, report = stitch_file(file, ReadOptions(columns, fps, encoding), overrides)
    _print_load(file, report)
    for note, count in result.links.filter(fate="rejected")["note"].value_counts(sort=True).rows():
        click.echo(f"  rejected {count:,} fragments: {note}", err=True)
    writing.write_trajectories([result], output, used.sample_rate)
    if links:
        writing.write_frames([result.links], links)
    excluded = result.links.filter(fate="excluded").height
    click.echo(
        f"{output}: {result.trajectories.height:,} trajectories; {excluded:,} fragments excluded as false detections"
    )


def _print_load(path: Path, report: "LoadReport") -> None:
    unchanged = f", {report.unchanged:,} there already" if report.unchanged else ""
    click.echo(
        f"{shown(path)}: {report.read:,} rows read: {report.stored:,} stored, {report.repaired:,} repaired,"
        f" {report.refused:,} refused{unchanged}; {report.fragments:,} new fragments"
    )
    for refusal in report.refusals:
        click.echo(f"  refused {refusal}")


def _print_run(database: "Database", summary: "RunSummary") -> None:
    from ncc_pipeline.operations.administration import left_behind

    click.echo(
        f"{shown(summary.stream)}: {summary.fragments:,} new fragments, {summary.replayed:,} replayed;"
        f" {summary.trajectories:,} trajectories written, closed or removed"
    )
    if warning := left_behind(database, summary.stream):
        click.echo(warning, err=True)


COMMANDS = (demo, load, run, backfill, export, stitch)
