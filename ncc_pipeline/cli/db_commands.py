"""`ncc db`."""

import os
import shutil
from pathlib import Path
from typing import TYPE_CHECKING

import click

from ncc_pipeline.cli.options import database_option, given_url, open_database
from ncc_pipeline.errors import NccError

if TYPE_CHECKING:
    from ncc_pipeline.store.database import Database


@click.group()
def db() -> None:
    """Reach, upgrade or stop the database."""


def _ready() -> "Database":
    from ncc_pipeline.store.database import connect

    database = open_database()
    with connect(database):
        return database


@db.command()
@database_option
def url() -> None:
    """Print a URL for psql or psycopg, without any password."""
    click.echo(_ready().url)


@db.command(context_settings={"ignore_unknown_options": True, "help_option_names": ["--help"]})
@click.argument("psql_arguments", nargs=-1, type=click.UNPROCESSED)
@database_option
def shell(psql_arguments: tuple[str, ...]) -> None:
    """Open psql, as in: ncc db shell -c 'SELECT * FROM ncc.streams'."""
    from ncc_pipeline.store.database import client_environment
    from ncc_pipeline.store.embedded import binary

    database, psql = _ready(), binary("psql")
    # The bundled psql has no TLS, so another server gets the system's if there is one.
    if given_url() or os.environ.get("NCC_DATABASE_URL"):
        psql = Path(shutil.which("psql") or psql)
    command = [str(psql), f"--dbname={database.url}", *psql_arguments]
    os.execve(psql, command, {**os.environ, **client_environment(database)})


@db.command()
@database_option
def upgrade() -> None:
    """Create or upgrade the schema. Any other command does so too."""
    from ncc_pipeline.store.schema import REVISION

    _ready()
    click.echo(f"The schema is at revision {REVISION}")


@db.command()
@database_option
def stop() -> None:
    """Stop the embedded server. Its data stays."""
    from ncc_pipeline.store.embedded import EmbeddedServer

    if given_url():
        raise NccError("`db stop` stops only the embedded server, not the one that --database names")
    click.echo("Stopped the embedded server" if EmbeddedServer().stop() else "The embedded server is not running")
