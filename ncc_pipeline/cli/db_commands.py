"""`ncc db`."""

import os
import shutil
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from ncc_pipeline.cli.options import INPUT, OUTPUT, database_option, given_url, open_database
from ncc_pipeline.errors import NccError

if TYPE_CHECKING:
    from ncc_pipeline.store.database import Database


@click.group()
def db() -> None:
    """Reach, back up, share, upgrade or stop the database."""


def _ready() -> "Database":
    from ncc_pipeline.store.database import connect

    database = open_database()
    with connect(database):
        return database


@db.command()
@database_option
def url() -> None:
    """Print a URL for psql or psycopg, without any password or other secret."""
    click.echo(_ready().url)


@db.command(context_settings={"ignore_unknown_options": True, "help_option_names": ["--help"]})
@click.argument("psql_arguments", nargs=-1, type=click.UNPROCESSED)
@database_option
def shell(psql_arguments: tuple[str, ...]) -> None:
    """Open psql, as in: ncc db shell -c 'SELECT * FROM ncc.streams'."""
    from ncc_pipeline.store.database import client_environment
    from ncc_pipeline.store.server.embedded import binary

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
@click.argument("file", type=OUTPUT)
@database_option
def dump(file: Path) -> None:
    """Back up every stream, as SQL. A name that ends in .gz compresses it."""
    from ncc_pipeline.formats.writing import creating
    from ncc_pipeline.store.server import backup

    with creating(file) as output:
        backup.dump(open_database(), output)
    click.echo(f"Wrote {file}", err=True)


@db.command()
@click.argument("file", type=INPUT)
@database_option
def restore(file: Path) -> None:
    """Bring back a dump, into a database that has no streams."""
    from ncc_pipeline.formats.cells.text import open_bytes
    from ncc_pipeline.operations.administration import stream_names
    from ncc_pipeline.store.server import backup

    database = open_database()
    with open_bytes(file) as lines:
        backup.restore(database, lines)
    click.echo(f"Restored {len(stream_names(database)):,} streams. Give roles their rights again with `ncc db grant`.")


@db.command()
@click.argument("role")
@click.option(
    "--as",
    "duty",
    type=click.Choice(["tracker", "analyst", "worker"]),
    required=True,
    help="A tracker inserts fragments, an analyst reads, and a worker runs streams.",
)
@database_option
def grant(role: str, duty: Any) -> None:
    """Give a role the least privileges for its job."""
    from ncc_pipeline.store.database import connect
    from ncc_pipeline.store.server import administration

    with connect(open_database()) as connection:
        administration.grant(connection, role, duty)
        connection.commit()
    click.echo(f"Granted {role!r} the rights of a{'n' * (duty == 'analyst')} {duty}")


@db.command()
@database_option
def stop() -> None:
    """Stop the embedded server. Its data stays."""
    from ncc_pipeline.store.server.embedded import EmbeddedServer

    if given_url():
        raise NccError("`db stop` stops only the embedded server, not the one that --database names")
    click.echo("Stopped the embedded server" if EmbeddedServer().stop() else "The embedded server is not running")
