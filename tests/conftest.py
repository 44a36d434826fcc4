"""Every test gets a database of its own, on `NCC_TEST_DATABASE_URL` or else on an embedded server."""

import os
import subprocess
import uuid

import psycopg
import pytest
from psycopg import sql
from psycopg.conninfo import make_conninfo

from ncc_pipeline import Database
from ncc_pipeline.store.database import connect
from ncc_pipeline.store.server.embedded import EmbeddedServer
from tests.support import NCC, Sandbox


@pytest.fixture(scope="session", autouse=True)
def _keep_off_the_users_data(tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        for name in ("NCC_DATABASE_URL", "NCC_DEBUG", "NCC_STALL_SECONDS"):
            patch.delenv(name, raising=False)
        patch.setenv("NCC_HOME", str(tmp_path_factory.mktemp("home")))
        yield
        EmbeddedServer().stop()


@pytest.fixture(scope="session")
def server_url(_keep_off_the_users_data):
    return os.environ.get("NCC_TEST_DATABASE_URL") or EmbeddedServer().start()


@pytest.fixture(scope="session")
def new_database(server_url):
    """Returns the URL of an empty database."""
    names = []

    def create():
        names.append(f"ncc_test_{uuid.uuid4().hex}")
        administration.execute(sql.SQL("CREATE DATABASE {}").format(sql.Identifier(names[-1])))
        return make_conninfo(server_url, dbname=names[-1])

    with psycopg.connect(server_url, autocommit=True) as administration:
        yield create
        for name in names:
            administration.execute(sql.SQL("DROP DATABASE {}").format(sql.Identifier(name)))


@pytest.fixture(scope="session")
def _reused_url(new_database):
    return new_database()


@pytest.fixture
def url(_reused_url):
    """Of a database without the schemas that earlier tests made. Dropping those is much quicker than a database."""
    made = "SELECT nspname FROM pg_namespace WHERE nspname !~ '^(pg_.*|public|information_schema)$'"
    with psycopg.connect(_reused_url, autocommit=True) as connection:
        for (name,) in connection.execute(made).fetchall():
            connection.execute(sql.SQL("DROP SCHEMA {} CASCADE").format(sql.Identifier(name)))
    return _reused_url


@pytest.fixture
def db(url):
    with connect(Database(url)):
        pass
    with Sandbox(url) as sandbox:
        yield sandbox


@pytest.fixture
def ncc(url, tmp_path):
    """Runs the installed command in a new process, in `tmp_path`."""

    def call(*arguments, fails=False):
        environment = {**os.environ, "NCC_DATABASE_URL": url}
        command = [NCC, *map(str, arguments)]
        result = subprocess.run(
            command, env=environment, cwd=tmp_path, input="", capture_output=True, text=True, timeout=300
        )
        assert bool(result.returncode) == fails, result.stderr
        assert "Traceback" not in result.stderr
        return result

    return call


@pytest.fixture
def own_server(tmp_path):
    """The URL of a server that a test may restart, and on which it is the superuser."""
    server = EmbeddedServer(tmp_path / "server")
    yield server.start()
    server.stop()
