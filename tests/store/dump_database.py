"""Keep databases of this schema revision, stopped in mid-stream, for later releases to open."""

import gzip
import re
import subprocess
import tempfile
from pathlib import Path

import polars as pl
import psycopg

import ncc_pipeline as ncc
from ncc_pipeline.operations import retention
from ncc_pipeline.store.schema import REVISION
from ncc_pipeline.store.server.embedded import EmbeddedServer, binary
from tests.support import SHORT_HORIZON, START, line, traffic

DUMPS = Path(__file__).with_name("databases")
FED_UNTIL = START + 2 * 86_400 + 203


def plain(database):
    ncc.create_stream(database, "default", SHORT_HORIZON)
    ncc.load(database, traffic(vehicles=12, seconds=120).points)
    ncc.create_stream(database, "trial", ncc.Settings(max_gap=20), source="default")
    for stream in ("default", "trial"):
        ncc.run(database, stream, until=START + 90, batch_size=20)


def tracker_rows():
    """Three days of the same ids, with a slow vehicle on the last. The stream has been given those up to FED_UNTIL."""
    days = [
        line(str(number), 0, 5, y=12 * number, rate=2).with_columns(pl.col("timestamp") + 86_400 * day + 40 * number)
        for day in range(3)
        for number in range(1, 9)
    ]
    slow = line("slow", 0, 300, speed=2, y=120, rate=1).with_columns(pl.col("timestamp") + 2 * 86_400)
    return pl.concat([*days, slow])


def write_rows(url, rows):
    with psycopg.connect(url) as connection:
        connection.cursor().executemany("INSERT INTO lab.points VALUES (%s, %s, %s, %s)", rows.rows())


def with_a_table(database):
    """In mid-feed, with its first day pruned, results and all, and its second day's fragments."""
    with psycopg.connect(database.url) as connection:
        connection.execute("CREATE SCHEMA lab; CREATE TABLE lab.points (id text, t float8, x_ft float8, y_ft float8)")
    write_rows(database.url, tracker_rows().filter(pl.col("timestamp") < FED_UNTIL))
    ncc.create_stream(database, "default", SHORT_HORIZON, table="lab.points")
    ncc.run(database)
    for days, results in ((0.5, True), (1.5, False)):
        retention.prune(database, "default", START + days * 86_400, results=results)


def dump(url, fill):
    fill(ncc.Database(url))
    text = subprocess.check_output(
        [binary("pg_dump"), "-n", "ncc", "-n", "lab", "--no-owner", "--inserts", url], text=True
    )
    # Lines that only psql, or only a server newer than the oldest that we support, understands.
    return re.sub(r"(?m)^(\\(un)?restrict|SET transaction_timeout).*\n", "", text)


if __name__ == "__main__":
    for fill, suffix in ((plain, ""), (with_a_table, "-table")):
        if (path := DUMPS / f"{REVISION}{suffix}.sql.gz").exists():
            continue
        with tempfile.TemporaryDirectory() as home:
            server = EmbeddedServer(Path(home))
            try:
                path.write_bytes(gzip.compress(dump(server.start(), fill).encode(), mtime=0))
            finally:
                server.stop()
