"""The schema as the SQL that pg_dump writes, and back."""

import os
import re
import shutil
import subprocess
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO

import sqlalchemy as sa

from ncc_pipeline.errors import NccError
from ncc_pipeline.store import streams
from ncc_pipeline.store.database import Database, client_environment, connect, ensure_schema
from ncc_pipeline.store.server import dependents
from ncc_pipeline.store.server.embedded import binary

_FIRST, _LAST = b"-- PostgreSQL database dump\n", b"-- PostgreSQL database dump complete\n"
# What names the old server's roles, or what an older server does not know. A row of data always has a tab.
_NOT_PORTABLE = re.compile(
    rb"(SET transaction_timeout[^\t]*|ALTER [^\t]* OWNER TO [^\t]*|GRANT [^\t]* TO (?!PUBLIC;)[^\t]*"
    rb"|ALTER DEFAULT PRIVILEGES [^\t]*);\n"
)
# The checks again, now that the locks keep out any new fragment, view or trigger.
_BEGIN = """
    BEGIN ISOLATION LEVEL READ COMMITTED;
    SET statement_timeout = 0; SET client_min_messages = warning; SET jit = off;
    LOCK TABLE ncc.fragments, ncc.streams;
    DO $$
    DECLARE
        relation regclass;
        names text;
    BEGIN
        FOR relation IN SELECT oid FROM pg_class WHERE relnamespace = 'ncc'::regnamespace AND relkind IN ('r', 'v') LOOP
            EXECUTE format('LOCK TABLE %s', relation);
        END LOOP;
        IF EXISTS (SELECT FROM ncc.fragments) OR EXISTS (SELECT FROM ncc.streams) THEN
            RAISE 'a stream was started meanwhile';
        END IF;
        names := array_to_string(ARRAY({users_objects}), '; ');
        IF names <> '' THEN
            RAISE 'restoring would drop what was made meanwhile: %', names;
        END IF;
    END $$;
    DROP SCHEMA ncc CASCADE;
"""


def client_program(name: str, connection: sa.Connection) -> Path:
    """The system's if it is recent enough for this server, since the bundled one has no TLS."""
    if found := shutil.which(name):
        version = re.search(r"\d+", subprocess.run([found, "--version"], capture_output=True, text=True).stdout)
        if version and (int(version[0]), 99) >= (connection.dialect.server_version_info or ()):
            return Path(found)
    return binary(name)


def dump(database: Database, file: IO[bytes]) -> None:
    """Of one moment, whatever runs meanwhile."""
    with connect(database) as connection:
        program = client_program("pg_dump", connection)
    with _running(database, program, "--schema=ncc", "--no-owner", stdout=subprocess.PIPE) as process:
        assert process.stdout
        shutil.copyfileobj(process.stdout, file)


def restore(database: Database, lines: Iterable[bytes]) -> None:
    """All of it or nothing. A dump from an earlier release is upgraded."""
    with connect(database) as connection:
        if names := streams.names(connection):
            raise NccError(f"the database has streams already, such as {names[0]!r}; restore into one that has none")
        users_objects = dependents.query_for_users_objects(connection)
        found = connection.exec_driver_sql(users_objects, execution_options={"no_parameters": True})
        if names := list(found.scalars()):
            raise NccError(
                "restoring replaces the schema ncc, and would drop these with it. Drop them or move them first, or"
                " restore into a new database:" + "".join(f"\n  {name}" for name in names)
            )
        program = client_program("psql", connection)
    begin = _BEGIN.format(users_objects=users_objects).encode()
    options = ("--no-psqlrc", "--quiet", "--set=ON_ERROR_STOP=1")
    with _running(database, program, *options, stdin=subprocess.PIPE) as process, suppress(BrokenPipeError):
        assert process.stdin
        process.stdin.writelines(_as_one_transaction(begin, lines))
        process.stdin.close()
    with connect(database) as connection:
        ensure_schema(connection)
        connection.execute(sa.text("ANALYZE ncc.fragments, ncc.decisions, ncc.trajectories, ncc.pieces, ncc.inbox"))
        connection.commit()


def _as_one_transaction(begin: bytes, lines: Iterable[bytes]) -> Iterator[bytes]:
    """psql would commit what it has got when a file that is cut short ends."""
    begun = complete = False
    for number, line in enumerate(lines):
        if not begun and line == _FIRST:
            begun = True
            yield begin
        if not begun and number > 3:
            break
        complete |= line == _LAST
        if begun and not _NOT_PORTABLE.fullmatch(line):
            yield line
    if not complete:
        raise NccError("the dump is cut short" if begun else "this is not a dump that `ncc db dump` wrote")
    yield b"\nSELECT FROM ncc.version; COMMIT;\n"


@contextmanager
def _running(
    database: Database,
    program: Path,
    *arguments: str,
    stdin: int = subprocess.DEVNULL,
    stdout: int = subprocess.DEVNULL,
) -> Iterator["subprocess.Popen[bytes]"]:
    environment = {**os.environ, **client_environment(database)}
    command = [str(program), f"--dbname={database.url}", "--no-password", *arguments]
    with tempfile.TemporaryFile() as errors:
        process = subprocess.Popen(command, env=environment, stdin=stdin, stdout=stdout, stderr=errors)
        try:
            yield process
            process.wait()
        finally:
            process.kill()
            with suppress(BrokenPipeError), process:
                pass
        if process.returncode:
            errors.seek(0)
            raise NccError(f"{program.name} failed: {' '.join(errors.read(2000).decode(errors='replace').split())}")
