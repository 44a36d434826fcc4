import os
import shutil
import stat
import subprocess
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import psycopg
import pytest

import ncc_pipeline as ncc
from ncc_pipeline.store.server.embedded import EmbeddedServer
from tests.support import NCC, as_ordinary_user, line, wait_until


@pytest.fixture
def server_in():
    servers = []
    yield lambda home: servers.append(EmbeddedServer(home)) or servers[-1]
    for server in servers:
        server.stop()


def count_fragments(url):
    with psycopg.connect(url) as connection:
        return connection.execute("SELECT count(*) FROM ncc.fragments").fetchone()[0]


def db_command(home, action, prefix=()):
    environment = {**os.environ, "NCC_HOME": str(home)}
    return subprocess.check_output([*prefix, NCC, "db", action], env=environment, text=True, timeout=300).strip()


@pytest.mark.parametrize(
    "folder", ["with spaces", 'it\'s "é", $HOME; 100%', "long" * 40], ids=["spaces", "odd", "long"]
)
def test_two_first_starts_at_once_in_an_awkward_folder(tmp_path, server_in, folder):
    server_in(tmp_path / folder)
    with ThreadPoolExecutor(2) as pool:
        one, other = pool.map(db_command, [tmp_path / folder] * 2, ["url"] * 2)
    assert one == other
    assert count_fragments(one) == 0


def test_data_survives_kill_9_and_a_stop(tmp_path, server_in):
    server = server_in(tmp_path)
    ncc.load(ncc.Database(server.start()), line("a", 0, 5))
    server.postmaster().kill()
    wait_until(lambda: server.postmaster() is None)
    assert count_fragments(server.start()) == 1
    assert (server.stop(), server.stop()) == (True, False)
    assert count_fragments(server.start()) == 1


def test_it_is_private_and_opens_no_folder_above_it(tmp_path, server_in):
    tmp_path.chmod(0o700)
    server = server_in(tmp_path / "home")
    with psycopg.connect(server.start()) as connection:
        assert connection.execute("SHOW listen_addresses").fetchone() == ("",)
    assert {stat.S_IMODE(path.stat().st_mode) for path in (tmp_path, server.home / "postgres")} == {0o700}


def test_it_starts_for_an_ordinary_user():
    home = Path(tempfile.mkdtemp())
    prefix = as_ordinary_user(home)
    try:
        assert count_fragments(db_command(home, "url", prefix)) == 0
        assert EmbeddedServer(home).postmaster().uids().effective == home.stat().st_uid != 0
    finally:
        db_command(home, "stop", prefix)
        shutil.rmtree(home)
