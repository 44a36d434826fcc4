"""Keep a database of this schema revision, stopped in mid-stream, for later releases to open."""

import gzip
import re
import subprocess
import tempfile
from pathlib import Path

import ncc_pipeline as ncc
from ncc_pipeline.store.embedded import EmbeddedServer, binary
from ncc_pipeline.store.schema import REVISION
from tests.support import SHORT_HORIZON, START, traffic

DUMPS = Path(__file__).with_name("databases")


def dump(url):
    database = ncc.Database(url)
    ncc.create_stream(database, "default", SHORT_HORIZON)
    ncc.load(database, traffic(vehicles=12, seconds=120).points)
    ncc.create_stream(database, "trial", ncc.Settings(max_gap=20), source="default")
    for stream in ("default", "trial"):
        ncc.run(database, stream, until=START + 90, batch_size=20)
    text = subprocess.check_output([binary("pg_dump"), "--schema=ncc", "--no-owner", "--inserts", url], text=True)
    # Lines that only psql, or only a server newer than the oldest that we support, understands.
    return re.sub(r"(?m)^(\\(un)?restrict|SET transaction_timeout).*\n", "", text)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as home:
        server = EmbeddedServer(Path(home))
        try:
            data = gzip.compress(dump(server.start()).encode(), mtime=0)
        finally:
            server.stop()
    with (DUMPS / f"{REVISION}.sql.gz").open("xb") as file:
        file.write(data)
