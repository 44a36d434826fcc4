"""Whole `ncc` processes, database to database, on an embedded server of the benchmark's own."""

import itertools
import statistics
import sys
import tempfile
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import polars as pl
import psycopg
from psycopg import sql
from psycopg.conninfo import make_conninfo

import ncc_pipeline as ncc
from benchmarks.measuring import REPEATS, Row, Usage, median_usage, require, seconds_of, usage_of
from benchmarks.workloads import FULL_SIZE, LONG_ROAD, LONG_TIME, USUAL, Workload
from ncc_pipeline.store.embedded import EmbeddedServer, binary

_NCC = str(Path(sys.executable).with_name("ncc"))
_COLUMNS = "stream, fragment_id, timestamps, x, y, length, width"
_MINUTE = 5000  # fragments
_HISTORY = 1_000_000
_numbers = itertools.count()


def _execute(url: str, statement: str | sql.Composed) -> Any:
    with psycopg.connect(url, autocommit=True) as connection:
        cursor = connection.execute(statement)
        return cursor.fetchone() if cursor.description else None


@contextmanager
def _database(cache: Path, template: str | None = None) -> Iterator[str]:
    """The URL of a new database: empty, or a copy of another."""
    server, name = EmbeddedServer(cache.parent / "server").start(), f"bench_{next(_numbers)}"
    source = _execute(template, "SELECT current_database()")[0] if template else "template1"
    drop = sql.SQL("DROP DATABASE IF EXISTS {} WITH (FORCE)").format(sql.Identifier(name))
    _execute(server, drop)
    create = sql.SQL("CREATE DATABASE {} TEMPLATE {} STRATEGY file_copy")
    _execute(server, create.format(sql.Identifier(name), sql.Identifier(source)))
    try:
        yield make_conninfo(server, dbname=name)
    finally:
        _execute(server, drop)


def _ncc(url: str, *arguments: str | Path) -> Usage:
    return usage_of([_NCC, "--database", url, *map(str, arguments)])


@contextmanager
def _loaded(cache: Path, workload: Workload) -> Iterator[tuple[str, Usage]]:
    with _database(cache) as url:
        usage = _ncc(url, "load", *workload.files(cache))
        _execute(url, "VACUUM ANALYZE")
        yield url, usage


def _final_run(cache: Path, loaded: str) -> Usage:
    with _database(cache, loaded) as url:
        usage = _ncc(url, "run", "--final")
        left = "SELECT (SELECT count(*) FROM ncc.inbox), count(pending_piece) FROM ncc.trajectories"
        require(_execute(url, left) == (0, 0), "the run left nothing to do")
        return usage


def _copy_out_and_in(cache: Path, loaded: str) -> Usage:
    with _database(cache, loaded) as url, tempfile.TemporaryDirectory() as folder:
        _execute(url, "CREATE TABLE copied (LIKE ncc.fragments INCLUDING ALL)")
        out = f"\\copy ncc.fragments ({_COLUMNS}) TO '{folder}/rows' (FORMAT binary)"
        back = f"\\copy copied ({_COLUMNS}) FROM '{folder}/rows' (FORMAT binary)"
        return usage_of([str(binary("psql")), url, "-v", "ON_ERROR_STOP=1", "-c", out, "-c", back])


def _size(url: str) -> str:
    return "{:,} fragments of {:.0f} points".format(*_execute(url, "SELECT count(*), avg(points) FROM ncc.fragments"))


def _against_copy(cache: Path, url: str, name: str) -> tuple[Row, Usage]:
    runs, copies = zip(*((_final_run(cache, url), _copy_out_and_in(cache, url)) for _ in range(REPEATS)))
    run, copy = median_usage(runs), median_usage(copies)
    measured, ratio = f"{run.seconds:.1f} s, {run.megabytes:.0f} MB", f"{run.seconds / copy.seconds:.1f} ×"
    return Row(f"{name}: {_size(url)}", measured, f"COPY, {copy.seconds:.1f} s", ratio, "≤ 5 ×; aim 2 ×"), run


def usual(cache: Path) -> Iterator[Row]:
    with _loaded(cache, USUAL) as (url, _):
        yield _against_copy(cache, url, "`ncc run --final`")[0]
        _ncc(url, "stream", "create", "second", "--source", "default")
        times: dict[int, list[float]] = {1: [], 2: []}
        for _, workers in itertools.product(range(REPEATS), times):
            with _database(cache, url) as copy:
                times[workers].append(_both_streams(copy, workers))
    serial, parallel = map(statistics.median, times.values())
    baseline = f"one after the other, {serial:.1f} s"
    yield Row("Two streams on two workers", f"{parallel:.1f} s", baseline, f"{serial / parallel:.2f} × faster")


def _both_streams(url: str, workers: int) -> float:
    with ThreadPoolExecutor(workers) as pool:
        return seconds_of(
            lambda: list(pool.map(lambda name: _ncc(url, "run", "--final", "-s", name), ["default", "second"]))
        )


def scaling(cache: Path) -> Iterator[Row]:
    def measure(workload: Workload) -> tuple[str, Usage]:
        with _loaded(cache, workload) as (url, _):
            return _size(url), median_usage([_final_run(cache, url) for _ in range(REPEATS)])

    _, base = measure(USUAL)
    baseline = f"the usual size, {base.seconds:.1f} s, {base.megabytes:.0f} MB"
    for name, workload, target in (("duration", LONG_TIME, "≤ 12 ×, ≤ 1.2 ×"), ("road length", LONG_ROAD, "≤ 12 ×")):
        size, usage = measure(workload)
        ratios = f"{usage.seconds / base.seconds:.1f} × time, {usage.megabytes / base.megabytes:.2f} × memory"
        yield Row(
            f"Ten times the {name}: {size}",
            f"{usage.seconds:.0f} s, {usage.megabytes:.0f} MB",
            baseline,
            ratios,
            target,
        )


def full_size(cache: Path) -> Iterator[Row]:
    with _loaded(cache, FULL_SIZE) as (url, load):
        yield _against_copy(cache, url, "Full size")[0]
        yield Row("… loading it from Parquet", f"{load.seconds:.0f} s, {load.megabytes:.0f} MB")
        [before] = _execute(url, "SELECT pg_current_wal_insert_lsn()::text")
        _ncc(url, "run", "--final")
        [logged] = _execute(url, sql.SQL("SELECT pg_current_wal_insert_lsn() - {}").format(before))
        [largest] = _execute(url, "SELECT max(checkpoint_bytes) FROM ncc.batches")
        total, inputs, states = _execute(
            url,
            "SELECT pg_database_size(current_database()), pg_total_relation_size('ncc.fragments'),"
            " pg_total_relation_size('ncc.checkpoints')",
        )
    results = (total - inputs - states) / 1e9
    yield Row(
        "… on disk", f"fragments {inputs / 1e9:.2f} GB, results {results:.2f} GB, checkpoints {states / 1e9:.2f} GB"
    )
    yield Row(
        "… the run's write-ahead log; its largest checkpoint", f"{float(logged) / 1e9:.2f} GB; {largest / 1e6:.1f} MB"
    )


def scheduled(cache: Path) -> Iterator[Row]:
    """Consecutive minutes from the middle of the full-size hour.

    The history is that hour so far and, at a tenth of the sample rate, three hours before it.
    """
    hour = pl.read_parquet(FULL_SIZE.files(cache))
    order = hour.group_by("fragment_id").agg(pl.col("timestamp").max()).sort("timestamp", "fragment_id")["fragment_id"]
    first = max(_HISTORY - 3 * len(order), 20 * _MINUTE)

    def between(start: int, stop: int) -> pl.DataFrame:
        return hour.filter(pl.col("fragment_id").is_in(order[start:stop].implode()))

    def next_minute(url: str, minute: int) -> Usage:
        ncc.load(ncc.Database(url), between(first + minute * _MINUTE, first + (minute + 1) * _MINUTE))
        _execute(url, "CHECKPOINT")
        return _ncc(url, "run")

    with _database(cache) as old, _database(cache) as young:
        sparse = hour.filter(pl.int_range(pl.len()).over("fragment_id") % 10 == 0)
        for age in (3, 2, 1):
            earlier = sparse.with_columns(pl.col("fragment_id") + f"-{age}", pl.col("timestamp") - 4000 * age)
            ncc.load(ncc.Database(old), earlier)
        for url, start in ((old, 0), (young, first - 10 * _MINUTE)):
            for part in range(start, first, 2 * _MINUTE):
                ncc.load(ncc.Database(url), between(part, min(part + 2 * _MINUTE, first)))
            _ncc(url, "run")
            _execute(url, "VACUUM ANALYZE")
        [processed] = _execute(old, "SELECT count(*) FROM ncc.decisions")
        usages = []
        for minute in range(5):
            with _database(cache) as empty:
                usages.append([next_minute(url, minute) for url in (old, young, empty)])
    late, early, fresh = (median_usage(column).seconds for column in zip(*usages))
    work = f"A run of {_MINUTE:,} fragments after {processed:,}"
    yield Row(work, f"{late:.1f} s", f"an empty stream, {fresh:.1f} s", f"{late / fresh:.2f} ×", "≤ 1.2 ×")
    yield Row("… the same", f"{late:.1f} s", f"a stream ten minutes old, {early:.1f} s", f"{late / early:.2f} ×")
