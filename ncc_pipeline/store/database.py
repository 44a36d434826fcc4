"""Connections to a server whose schema is this release's."""

import os
import re
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any
from urllib.parse import quote, urlencode

import psycopg
import sqlalchemy as sa
from psycopg.conninfo import conninfo_to_dict

from ncc_pipeline.errors import DatabaseUnavailableError, NccError, NotPermittedError
from ncc_pipeline.store.schema import REVISION

_OLDEST_SERVER = 15
_SECRET = re.compile(r"password|secret|scram_\w+_key")
# Whatever the role or the server sets. A time-out would fail the same long statement on every retry.
_SESSION = """
    SET statement_timeout = 0; SET lock_timeout = 0; SET idle_in_transaction_session_timeout = 0;
    SET idle_session_timeout = 0; SET DateStyle = 'ISO, MDY'; SET IntervalStyle = postgres; SET jit = off;
    SET extra_float_digits = 3; SET default_transaction_isolation = 'read committed'
"""


class Database:
    """A PostgreSQL server: `url`, else `NCC_DATABASE_URL`, else the embedded one, which is started if need be.

    The schema is created or upgraded on the first connection.
    """

    def __init__(self, url: str | None = None) -> None:
        url = url or os.environ.get("NCC_DATABASE_URL")
        self._embedded = not url
        self._parameters = parse_url(url or _start_embedded())
        self._credentials: Callable[[], Mapping[str, Any]] = dict
        self._engine = sa.create_engine("postgresql+psycopg://", creator=self._open, poolclass=sa.NullPool)
        self._schema_checked = False

    @property
    def url(self) -> str:
        """Without the password or any other secret."""
        rest = {key: value for key, value in self._parameters.items() if not _SECRET.search(key)}
        user, name = quote(rest.pop("user", ""), safe=""), quote(rest.pop("dbname", ""), safe="")
        query = urlencode(rest, quote_via=quote)
        return f"postgresql://{user}{'@' if user else ''}/{name}{'?' if query else ''}{query}"

    def _open(self) -> psycopg.Connection[Any]:
        defaults = {"application_name": "ncc", "connect_timeout": "20", "keepalives_idle": "30"}
        parameters: dict[str, Any] = {**defaults, **self._parameters, **self._credentials(), "client_encoding": "utf8"}
        # Tables grow a thousandfold within a run, so a plan must not outlive its statement.
        connection = psycopg.connect(prepare_threshold=None, autocommit=True, **parameters)
        try:
            if not self._schema_checked:
                _refuse_shared_sessions(connection, parameters)
            connection.execute(_SESSION + "; SET transaction_timeout = 0" * (connection.info.server_version >= 170000))
        except BaseException:
            connection.close()
            raise
        connection.autocommit = False
        return connection


def _start_embedded() -> str:
    from ncc_pipeline.store.server.embedded import EmbeddedServer

    return EmbeddedServer().start()


def revive(database: Database) -> None:
    """Start the server again, if it is the embedded one."""
    if database._embedded:
        _start_embedded()


def with_credentials(database: Database, credentials: Callable[[], Mapping[str, Any]]) -> Database:
    """Ask for parameters at each connection, as a token that soon expires needs."""
    database._credentials = credentials
    return database


def _refuse_shared_sessions(connection: psycopg.Connection[Any], parameters: Mapping[str, Any]) -> None:
    """Behind a pool in transaction mode, a second client gets our session, or we get another."""

    def backend(client: psycopg.Connection[Any]) -> Any:
        return client.execute("SELECT pg_backend_pid()").fetchone()

    own = backend(connection)
    if own == (connection.info.backend_pid,):  # a pool makes up the number that it tells its clients
        return
    with psycopg.connect(**parameters) as rival:
        if backend(rival) == own or backend(connection) != own:
            raise NccError(
                "the connection goes through a pool in transaction mode, such as PgBouncer's, which would hand a"
                " stream's lock to other clients. Connect directly, or through a pool in session mode"
            )


@contextmanager
def connect(database: Database) -> Iterator[sa.Connection]:
    """A new session. What is not committed is rolled back, and the server's errors become NccErrors."""
    with in_our_words(), database._engine.connect() as connection:
        if not database._schema_checked:
            ensure_schema(connection)
            database._schema_checked = True
        yield connection


@contextmanager
def attempt(connection: sa.Connection) -> Iterator[None]:
    """A block whose failure is an NccError that leaves the transaction as it was."""
    with in_our_words(), connection.begin_nested():
        yield


@contextmanager
def in_our_words() -> Iterator[None]:
    """The server's errors become NccErrors."""
    try:
        yield
    except (sa.exc.DBAPIError, psycopg.Error) as error:
        cause = getattr(error, "orig", error)
        if isinstance(cause, psycopg.OperationalError | psycopg.InterfaceError):
            raise DatabaseUnavailableError(describe(error)) from None
        is_refusal = isinstance(cause, psycopg.errors.InsufficientPrivilege)
        raise (NotPermittedError if is_refusal else NccError)(describe(error)) from None


@contextmanager
def snapshot(database: Database) -> Iterator[sa.Connection]:
    """A session that sees one moment of the database, whatever runs meanwhile."""
    with connect(database) as connection:
        connection.execute(sa.text("SET TRANSACTION ISOLATION LEVEL REPEATABLE READ READ ONLY"))
        yield connection


def client_environment(database: Database) -> dict[str, str]:
    """What `psql` and `pg_dump` need besides the URL."""
    password = database._parameters.get("password")
    return {"PGPASSWORD": password} if password else {}


def describe(error: BaseException) -> str:
    cause = error.orig if isinstance(error, sa.exc.DBAPIError) else error
    if not isinstance(cause, psycopg.Error):
        return str(cause) or type(cause).__name__
    message = " ".join(
        filter(None, (cause.diag.message_primary or " ".join(str(cause).split()), cause.diag.message_hint))
    )
    if isinstance(cause, psycopg.OperationalError):
        return f"database error: {message} (What was committed is safe; run the command again to resume.)"
    if isinstance(cause, psycopg.errors.InsufficientPrivilege):
        return f"database error: {message} (The schema's owner can give a role its rights with `ncc db grant`.)"
    return f"database error: {message}"


def parse_url(url: str) -> dict[str, str]:
    """Errors never quote the URL: in a malformed one, any part may be the password."""
    try:
        parsed = conninfo_to_dict(re.sub(r"^postgres(ql)?\+\w+://", "postgresql://", url))
    except (psycopg.Error, ValueError):
        parsed = {}
    parameters = {key: str(value) for key, value in parsed.items()}
    host = parameters.get("host", "")
    spilled = parameters.get("dbname", "") + parameters.get("port", "") + ("" if host.startswith(("/", "@")) else host)
    if not parameters or "@" in spilled:
        raise NccError(
            "the database URL is not valid. Write it as postgresql://user:password@host:port/database,"
            " with any @, / or % in the password percent-encoded"
        )
    return parameters


def ensure_schema(connection: sa.Connection) -> None:
    if (connection.dialect.server_version_info or ()) < (_OLDEST_SERVER,):
        raise NccError(f"the server is older than PostgreSQL {_OLDEST_SERVER}")
    if _revision(connection) != REVISION:
        connection.execute(sa.text("SELECT pg_advisory_xact_lock(hashtextextended('ncc schema', 0))"))
        if _revision(connection) != REVISION:
            # Inserts queue behind an upgrade that waits for their table.
            connection.execute(sa.text("SET LOCAL lock_timeout = '30s'"))
            migrate(connection)
    connection.commit()


def _revision(connection: sa.Connection) -> str | None:
    # Not to_regclass: its cache can miss a table that a rival created while this session waited.
    if not connection.scalar(
        sa.text("SELECT count(*) FROM pg_tables WHERE (schemaname, tablename) = ('ncc', 'version')")
    ):
        return None
    revision: str | None = connection.scalar(sa.text("SELECT version_num FROM ncc.version"))
    if revision and revision > REVISION:
        raise NccError(
            f"the database's schema ({revision}) is from a newer release than this one ({REVISION});"
            " upgrade ncc-pipeline"
        )
    return revision


def migrations_folder() -> Path:
    package = Path(__file__).parent.parent
    return package / "_migrations" if (package / "_migrations").is_dir() else package.parent / "migrations"


def migrate(connection: sa.Connection) -> None:
    from alembic import command
    from alembic.config import Config

    config = Config(attributes={"connection": connection})
    config.set_main_option("script_location", str(migrations_folder()).replace("%", "%%"))
    command.upgrade(config, "head")
