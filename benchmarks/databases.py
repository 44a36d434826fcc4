"""Throwaway databases on an embedded server of the benchmark's own, and `ncc` processes that work on them."""

import itertools
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import psycopg
from psycopg import sql
from psycopg.conninfo import make_conninfo

from benchmarks.measuring import Usage, usage_of
from benchmarks.workloads import Workload
from ncc_pipeline.store.server.embedded import EmbeddedServer

NCC = str(Path(sys.executable).with_name("ncc"))
_numbers = itertools.count()

# `ncc run` logs two runs: association, then reconstruction.
_STEPS = """
    WITH latest AS (SELECT * FROM ncc.runs ORDER BY run_id DESC LIMIT 2)
    SELECT (SELECT json_object_agg(kind, date_part('epoch', finished_at - started_at)) FROM latest),
           sum((seconds ->> 'add_node')::float8),
           sum((seconds ->> 'find_min_cycle')::float8 + (seconds ->> 'clean_graph')::float8)
    FROM latest JOIN ncc.batches USING (run_id)
"""


class Profile(NamedTuple):
    """Of one `ncc run`. The last five are its seconds, by the stream's own log of runs."""

    seconds: float
    megabytes: float
    log_bytes: float
    start_up: float
    storage: float
    pricing: float
    solving: float
    reconstruction: float

    def steps(self) -> str:
        return (
            f"start-up {self.start_up:.1f}, reads, writes and fits {self.storage + self.reconstruction:.1f},"
            f" pricing {self.pricing:.1f},"
            f" solver {self.solving:.1f}"
        )


def execute(url: str, statement: str | sql.Composed) -> Any:
    with psycopg.connect(url, autocommit=True) as connection:
        cursor = connection.execute(statement)
        return cursor.fetchone() if cursor.description else None


@contextmanager
def new_database(cache: Path, template: str | None = None) -> Iterator[str]:
    """The URL of a new database: empty, or a copy of another."""
    server, name = EmbeddedServer(cache.parent / "server").start(), f"bench_{next(_numbers)}"
    source = execute(template, "SELECT current_database()")[0] if template else "template1"
    drop = sql.SQL("DROP DATABASE IF EXISTS {} WITH (FORCE)").format(sql.Identifier(name))
    execute(server, drop)
    create = sql.SQL("CREATE DATABASE {} TEMPLATE {} STRATEGY file_copy")
    execute(server, create.format(sql.Identifier(name), sql.Identifier(source)))
    try:
        yield make_conninfo(server, dbname=name)
    finally:
        execute(server, drop)


def run_ncc(url: str, *arguments: str | Path) -> Usage:
    return usage_of([NCC, "--database", url, *map(str, arguments)])


@contextmanager
def loaded_database(cache: Path, workload: Workload) -> Iterator[tuple[str, Usage]]:
    with new_database(cache) as url:
        usage = run_ncc(url, "load", *workload.files(cache))
        execute(url, "VACUUM ANALYZE")
        yield url, usage


def profiled_run(url: str, *options: str) -> Profile:
    [before] = execute(url, "SELECT pg_current_wal_insert_lsn()::text")
    usage = run_ncc(url, "run", *options)
    [log] = execute(url, sql.SQL("SELECT pg_current_wal_insert_lsn() - {}").format(before))
    runs, pricing, solving = execute(url, _STEPS)
    start_up, storage = usage.seconds - sum(runs.values()), runs["associate"] - pricing - solving
    return Profile(*usage, float(log), start_up, storage, pricing, solving, runs["reconstruct"])
