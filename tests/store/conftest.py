import gzip

import psycopg
import pytest
from psycopg.conninfo import make_conninfo

from ncc_pipeline.operations.administration import stream_names
from ncc_pipeline.store.server.embedded import EmbeddedServer
from tests.store.dump_database import DUMPS
from tests.support import Sandbox


@pytest.fixture(scope="session")
def superuser(tmp_path_factory):
    """Returns a new database, on a server that can publish. With a `revision`, it is that dump, not yet upgraded."""
    embedded, names = EmbeddedServer(tmp_path_factory.mktemp("server")), []
    with Sandbox(embedded.start()) as db:
        for setting in ("wal_level = logical", "max_wal_senders = 4"):
            db.sql(f"ALTER SYSTEM SET {setting}")
    embedded.stop()
    url = embedded.start()

    def create(options="", revision=None):
        names.append(f"db{len(names)}")
        with Sandbox(url) as db:
            db.sql(f"CREATE DATABASE {names[-1]} {options}")
        created = Sandbox(make_conninfo(url, dbname=names[-1], client_encoding="utf8"))
        if revision:
            with psycopg.connect(created.conninfo) as connection:
                connection.execute(gzip.decompress((DUMPS / f"{revision}.sql.gz").read_bytes()))
        else:
            stream_names(created)
        return created

    yield create
    embedded.stop()
