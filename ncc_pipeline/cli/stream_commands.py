"""`ncc stream`."""

from pathlib import Path

import click

from ncc_pipeline.cli import options
from ncc_pipeline.cli.options import open_database
from ncc_pipeline.cli.output import print_json, shown
from ncc_pipeline.settings import Settings, to_toml


@click.group()
def stream() -> None:
    """Create, list, show, pause and drop streams."""


@stream.command()
@click.argument("name")
@click.option("--source", metavar="STREAM", help="Read this stream's fragments, and start from its settings.")
@click.option("--since", metavar="TIME", help="Leave out the source's fragments that end before this.")
@click.option("--table", metavar="SCHEMA.TABLE", help="Take fragments from this table or view, quoted as in SQL.")
@options.columns_option
@options.time_unit_option
@click.option(
    "--idle", default=5.0, show_default=True, help="Seconds without a row after which a track there has ended."
)
@click.option("--look-back", default=60.0, show_default=True, help="Seconds by which a row there may commit late.")
@options.settings_options
@options.database_option
def create(
    name: str,
    source: str | None,
    since: str | None,
    table: str | None,
    columns: dict[str, str],
    time_unit: str | None,
    idle: float,
    look_back: float,
    settings_file: Path | None,
    **settings: str | None,
) -> None:
    """Create a stream. Times are seconds; lengths are in its units."""
    from ncc_pipeline.operations.administration import create_stream, get_stream

    database, given = open_database(), options.given_settings(settings_file, settings)
    inherited = {}
    if source is not None and not {"preset", "units"} & set(given):  # lengths do not carry over to other units
        inherited = get_stream(database, source).settings.model_dump()
    create_stream(
        database,
        name,
        Settings(**inherited | given),
        source=source,
        since=since,
        table=table,
        columns=columns,
        time_unit=time_unit,
        idle=idle,
        look_back=look_back,
    )
    click.echo(f"Stream {shown(name)} is ready")


@stream.command("list")
@options.database_option
def list_streams() -> None:
    """Print the name of each stream."""
    from ncc_pipeline.operations.administration import stream_names

    for name in stream_names(open_database()):
        click.echo(shown(name))


@stream.command()
@click.argument("name", default="default")
@options.json_option
@options.database_option
def show(name: str, as_json: bool) -> None:
    """Print a stream's settings, as TOML that `create --settings` reads."""
    from ncc_pipeline.operations.administration import get_stream

    settings = get_stream(open_database(), name).settings
    if as_json:
        print_json(settings.model_dump(mode="json"))
    else:
        click.echo(to_toml(settings), nl=False)


@stream.command()
@click.argument("name")
@options.database_option
def pause(name: str) -> None:
    """Have schedules and followers pass a stream by. Its fragments still arrive."""
    from ncc_pipeline.operations.administration import set_paused

    set_paused(open_database(), name, True)
    click.echo(f"Paused stream {shown(name)}")


@stream.command()
@click.argument("name")
@options.database_option
def resume(name: str) -> None:
    """Undo a pause."""
    from ncc_pipeline.operations.administration import set_paused

    set_paused(open_database(), name, False)
    click.echo(f"Resumed stream {shown(name)}")


@stream.command()
@click.argument("name")
@click.confirmation_option(prompt="Delete the stream with its fragments and results?")
@options.database_option
def drop(name: str) -> None:
    """Delete a stream, its own fragments and its results."""
    from ncc_pipeline.operations.administration import drop_stream

    drop_stream(open_database(), name)
    click.echo(f"Dropped stream {shown(name)}")
