"""`ncc stream`."""

from pathlib import Path
from typing import Any

import click

from ncc_pipeline.cli import options
from ncc_pipeline.cli.options import open_database
from ncc_pipeline.cli.output import print_json, shown
from ncc_pipeline.errors import NccError
from ncc_pipeline.settings import Settings, to_toml


@click.group()
def stream() -> None:
    """Create, change, list, show, pause and drop streams."""


@stream.command()
@click.argument("name")
@click.option("--source", metavar="STREAM", help="Read this stream's fragments, and start from its settings.")
@click.option("--since", metavar="TIME", help="Leave out the source's fragments that end before this.")
@options.table_options
@options.settings_options
@options.database_option
def create(
    name: str,
    source: str | None,
    since: str | None,
    table: str | None,
    columns: dict[str, str],
    time_unit: str | None,
    fps: float | None,
    idle: float | None,
    look_back: float | None,
    settings_file: Path | None,
    **settings: str | None,
) -> None:
    """Create a stream. Times are seconds; lengths are in its units."""
    from ncc_pipeline.operations.administration import get_stream
    from ncc_pipeline.operations.defining import create_stream
    from ncc_pipeline.pipeline.table.feed import IDLE, LOOK_BACK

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
        fps=fps,
        idle=IDLE if idle is None else idle,
        look_back=LOOK_BACK if look_back is None else look_back,
    )
    click.echo(f"Stream {shown(name)} is ready")


@stream.command("set")
@click.argument("name")
@options.table_options
@options.settings_options
@options.database_option
def set_(name: str, settings_file: Path | None, **given: Any) -> None:
    """Change what is named, and nothing else. The value `none` unsets a setting."""
    from ncc_pipeline.operations.defining import TableChanges, change_stream

    table = TableChanges(**{key: given.pop(key) for key in TableChanges._fields})
    changes = options.given_settings(settings_file, given)
    if not changes and table == TableChanges():
        raise NccError("name what is to change, as in --retention 2592000")
    change_stream(open_database(), name, changes, table)
    click.echo(f"Changed stream {shown(name)}")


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
@click.option("--heir", metavar="STREAM", help="A stream that reads its fragments, and takes over those and its table.")
@click.option("--yes", is_flag=True, help="Do not ask.")
@options.database_option
def drop(name: str, heir: str | None, yes: bool) -> None:
    """Delete a stream, its own fragments and its results."""
    from ncc_pipeline.operations.administration import drop_stream

    if not yes:
        click.confirm(f"Delete the stream with its {'results' if heir else 'fragments and results'}?", abort=True)
    drop_stream(open_database(), name, heir)
    click.echo(f"Dropped stream {shown(name)}" + (f"; its fragments are now those of {shown(heir)}" if heir else ""))
