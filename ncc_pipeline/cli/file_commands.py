"""Commands that read or write files."""

import shlex
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from ncc_pipeline.cli import options
from ncc_pipeline.cli.options import OUTPUT, TRACKS, open_database
from ncc_pipeline.cli.output import outcomes_in_words, print_table, progress_bars, shown
from ncc_pipeline.errors import NccError
from ncc_pipeline.settings import Settings

if TYPE_CHECKING:
    from ncc_pipeline.formats.source import Source
    from ncc_pipeline.pipeline.load_report import LoadReport

_SPLITS_SHOWN = 20
_ROWS_SHOWN = 5


@click.command()
@click.argument("file", type=TRACKS)
@options.reading_options
@click.option("--preset", metavar="VALUE", help="As for stitch.")
@click.option("--units", metavar="VALUE", help="Likewise.")
def inspect(file: Path, **given: Any) -> None:
    """Show how a file would be read, and its first rows. Nothing is stored."""
    from ncc_pipeline.formats.reading import open_source
    from ncc_pipeline.pipeline.load_report import LoadReport, count_refused, count_stored

    source, report, first = open_source(file, options.read_options(given)), LoadReport(), None
    for batch in source.fragments(Settings(**source.settings_with(options.given_settings(None, given)))):
        count_stored(report, batch.table)
        if first is None:
            earliest = batch.with_table(batch.table.sort("last_timestamp", "fragment_id").head(_ROWS_SHOWN))
            first = earliest.to_points().head(_ROWS_SHOWN).join(batch.table, on="fragment_id", maintain_order="left")
    count_refused(report, source)
    click.echo(f"{shown(file)}: {report.read:,} rows, {report.refused:,} refused; {report.fragments:,} fragments")
    _print_details(report, every_split=True)
    if first is not None:
        names = [
            name
            for name in (*first.columns[:4], "length", "width", "confidence", "object_class", "sensor")
            if first[name].count()
        ]
        header = [
            {"x": "longitude", "y": "latitude"}.get(name, name) if first["degrees"][0] else name for name in names
        ]
        rows = [
            [f"{value:.12g}" if isinstance(value, float) else value for value in row]
            for row in first.select(names).rows()
        ]
        print_table([header, *rows], indent="  ")


@click.command()
@click.argument("files", nargs=-1, required=True, type=TRACKS)
@options.reading_options
@options.stream_options
def load(files: tuple[Path, ...], stream: str, **given: Any) -> None:
    """Store the fragments of files. `ncc inspect` shows how one would be read."""
    from ncc_pipeline.formats.reading import open_source
    from ncc_pipeline.pipeline.loading import Together, load_source

    database, reading, conflicts = open_database(), options.read_options(given), []
    together = Together() if len(files) > 1 else None
    for path in files:
        source = open_source(path, reading)
        with progress_bars() as progress:
            report = load_source(database, source, stream, progress, together)
        _print_load(source, report)
        conflicts += report.conflicts
    if conflicts:
        raise NccError(
            f"{len(conflicts):,} ids, such as {conflicts[0]!r}, are stored already with other points at that time,"
            " which were kept. Load files that share ids and times in one command, or into another --stream"
        )


@click.command()
@click.argument("kind", type=click.Choice(["links", "trajectories", "points"]))
@click.argument("output", type=OUTPUT)
@options.period_options
@options.stream_options
def export(kind: str, output: Path, start: str | None, end: str | None, stream: str) -> None:
    """Write results as .csv, .tsv, .parquet, .geojson, I-24 .json or .jsonl, MOTChallenge .txt, or .kitti."""
    from ncc_pipeline.operations.exporting import export

    with progress_bars() as progress:
        export(open_database(), stream, kind, output, options.period(start, end), progress)
    click.echo(f"Wrote {output}", err=True)


@click.command()
@click.argument("files", nargs=-1, required=True, type=TRACKS)
@click.option("--output", "-o", type=OUTPUT, help="The trajectories' points; format by suffix, as for export.")
@click.option("--rows", type=OUTPUT, help="Every row of the input as it is, with its trajectory_id.")
@click.option("--links", type=OUTPUT, help="Also write each fragment's trajectory and fate here.")
@click.option("--report", type=OUTPUT, help="Also draw the result, as .html or .png.")
@click.option("--calibrate", is_flag=True, help="First learn the settings that are not given, from the file itself.")
@options.reading_options
@options.settings_options
def stitch(
    files: tuple[Path, ...],
    output: Path | None,
    rows: Path | None,
    links: Path | None,
    report: Path | None,
    calibrate: bool,
    settings_file: Path | None,
    **given: Any,
) -> None:
    """Stitch files in memory, with no database."""
    from ncc_pipeline.engine.association.batches import outcomes
    from ncc_pipeline.formats.writing import check_names
    from ncc_pipeline.operations.files import open_all, stitch_sources
    from ncc_pipeline.operations.own_rows import check_outputs, save

    if not (output or rows):
        raise click.UsageError("Name a file for the points with --output, or for your own rows with --rows.")
    check_names(output, links, rows)
    check_outputs(files, output, links, rows, report)
    reading = options.read_options(given)
    overrides = options.given_settings(settings_file, given)
    done = stitch_sources(open_all(files, reading, overrides), overrides, calibrate=calibrate, on_read=_print_load)
    result = done.result
    for line in done.calibration.summary() if done.calibration else ():
        click.echo(shown(line))
    for (fate, note), noted in sorted(
        result.links.drop_nulls("note").group_by("fate", "note"), key=lambda group: -group[1].height
    )[:_SPLITS_SHOWN]:
        verb = "rejected" if fate == "rejected" else "repaired"
        click.echo(f"  {verb} {noted.height:,} fragments: {note} (first: {noted['fragment_id'][0]!r})", err=True)
    save(done, output, links, rows)
    if report:
        from ncc_pipeline.report.rendering import write_file_report

        write_file_report(done, report)
    fates = outcomes_in_words(outcomes(result.links))
    click.echo(f"{output or rows}: {result.trajectories.height:,} trajectories; {fates}")


@click.command()
@click.argument("file", type=TRACKS, required=False)
@click.option("--stream", "-s", help="Calibrate on this stream's newest fragments, and not on a file.")
@click.option(
    "--output", "-o", type=OUTPUT, help="The TOML file to write, for --settings. Without it, they are printed."
)
@click.option("--apply", is_flag=True, help="Give the stream these settings or, if it has results, make one beside it.")
@options.reading_options
@options.settings_options
@options.database_option
def calibrate(
    file: Path | None, stream: str | None, output: Path | None, apply: bool, settings_file: Path | None, **given: Any
) -> None:
    """Learn settings from fragments, with no labels. Those that are given are kept."""
    from ncc_pipeline.analysis import calibrating
    from ncc_pipeline.formats.writing import creating
    from ncc_pipeline.operations.files import open_all
    from ncc_pipeline.operations.own_rows import check_outputs

    if (file is None) == (stream is None) or (apply and file):
        raise NccError("calibrate either a FILE, or a --stream with or without --apply")
    reading, lines = options.read_options(given), []
    overrides = options.given_settings(settings_file, given)
    if file:
        check_outputs([file], output)
        [source] = open_all(file, reading, overrides)
        calibration = calibrating.calibrate_file(source, overrides)
        lines += [f"{file}:", *(f"  {line}" for line in source.description), *calibration.summary()]
    else:
        found, calibration = calibrating.calibrate_stream(open_database(), str(stream), overrides)
        lines += [
            *calibration.summary(),
            *(f"Against the stream's settings, {line}." for line in calibration.drift_from(found.settings)),
        ]
        if apply:
            name = calibrating.apply(open_database(), found, calibration.settings)
            beside = f" reads the fragments of {found.name!r}, whose results stay as they are, and" * (
                name != found.name
            )
            lines.append(
                f"Stream {name!r}{beside} has these settings. `ncc run --stream {shlex.quote(name)}` processes it."
            )
    for line in lines:
        click.echo(shown(line), err=not (output or apply))
    if output:
        with creating(output) as toml:
            toml.write(calibration.toml().encode())
        click.echo(f"Wrote {output}", err=True)
    elif not apply:
        click.echo(calibration.toml(), nl=False)


def _print_load(source: "Source", report: "LoadReport") -> None:
    unchanged = f", {report.unchanged:,} there already" if report.unchanged else ""
    grown = f", {report.grown:,} grown" if report.grown else ""
    click.echo(
        f"{shown(source.name)}: {report.read:,} rows read: {report.stored:,} stored, {report.repaired:,} repaired,"
        f" {report.refused:,} refused{unchanged}; {report.fragments:,} new fragments{grown}"
    )
    _print_details(report)


def _print_details(report: "LoadReport", *, every_split: bool = False) -> None:
    splits = report.splits if every_split else report.splits[:_SPLITS_SHOWN]
    for line in (
        *report.reading,
        *(f"refused {each}" for each in report.refusals),
        *(f"split the id {each}" for each in splits),
    ):
        click.echo(f"  {shown(line)}")
    if more := len(report.splits) - len(splits):
        click.echo(f"  and made {more:,} more splits, which `ncc inspect` lists")


COMMANDS = (inspect, load, stitch, calibrate, export)
