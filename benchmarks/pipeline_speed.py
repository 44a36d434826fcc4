"""Whole `ncc` processes, database to database."""

import itertools
import statistics
import tempfile
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import polars as pl

import ncc_pipeline as ncc
from benchmarks.databases import Profile, execute, loaded_database, new_database, profiled_run, run_ncc
from benchmarks.measuring import REPEATS, Row, Usage, medians, require, seconds_of, usage_of
from benchmarks.workloads import FULL_SIZE, LONG_ROAD, LONG_TIME, USUAL, Workload
from ncc_pipeline.store.server.embedded import binary

_COLUMNS = "stream, fragment_id, timestamps, x, y, length, width"
_MINUTE = 5000  # fragments
_HISTORY = 1_000_000


def _final_run(cache: Path, loaded: str) -> Profile:
    with new_database(cache, loaded) as url:
        profile = profiled_run(url, "--final")
        left = "SELECT (SELECT count(*) FROM ncc.inbox), count(pending_piece) FROM ncc.trajectories"
        require(execute(url, left) == (0, 0), "the run left nothing to do")
        return profile


def _copy_out_and_in(cache: Path, loaded: str) -> Usage:
    with new_database(cache, loaded) as url, tempfile.TemporaryDirectory() as folder:
        execute(url, "CREATE TABLE copied (LIKE ncc.fragments INCLUDING ALL)")
        out = f"\\copy ncc.fragments ({_COLUMNS}) TO '{folder}/rows' (FORMAT binary)"
        back = f"\\copy copied ({_COLUMNS}) FROM '{folder}/rows' (FORMAT binary)"
        return usage_of([str(binary("psql")), url, "-v", "ON_ERROR_STOP=1", "-c", out, "-c", back])


def _size(url: str) -> str:
    return "{:,} fragments of {:.0f} points".format(*execute(url, "SELECT count(*), avg(points) FROM ncc.fragments"))


def _against_copy(cache: Path, url: str, name: str) -> Iterator[Row]:
    runs, copies = zip(*((_final_run(cache, url), _copy_out_and_in(cache, url)) for _ in range(REPEATS)))
    run, copy = medians(runs), medians(copies)
    measured, ratio = f"{run.seconds:.1f} s, {run.megabytes:.0f} MB", f"{run.seconds / copy.seconds:.1f} ×"
    yield Row(f"{name}: {_size(url)}", measured, f"COPY, {copy.seconds:.1f} s", ratio)
    yield Row("… its seconds", run.steps())


def load(cache: Path) -> Iterator[Row]:
    """The usual scene twice in a row, and four times that, each from one file."""
    scene, usages = pl.scan_parquet(USUAL.files(cache)), []
    with tempfile.TemporaryDirectory() as folder:
        for repeats in (2, 8):
            turns = (
                scene.with_columns(pl.col("fragment_id") + f"-{turn}", pl.col("timestamp") + 2400 * turn)
                for turn in range(repeats)
            )
            pl.concat(turns).sink_parquet(f"{folder}/{repeats}.parquet")
        for _ in range(REPEATS):
            with new_database(cache) as url:
                run_ncc(url, "db", "upgrade")
                usages.append(run_ncc(url, "load", f"{folder}/2.parquet"))
                [points] = execute(url, "SELECT sum(points) FROM ncc.fragments")
                usages.append(_copy_in(url, folder))
        with new_database(cache) as url:
            longer = run_ncc(url, "load", f"{folder}/8.parquet")
    ours, copy = medians(usages[::2]), medians(usages[1::2])
    yield Row(
        f"`ncc load` of {points:,} points from Parquet",
        f"{ours.seconds:.1f} s, {ours.megabytes:.0f} MB",
        f"COPY in, {copy.seconds:.1f} s",
        f"{ours.seconds / copy.seconds:.1f} ×",
    )
    ratios = f"{longer.seconds / ours.seconds:.1f} × time, {longer.megabytes / ours.megabytes:.2f} × memory"
    yield Row("… of four times as many", f"{longer.seconds:.0f} s, {longer.megabytes:.0f} MB", "", ratios)


def _copy_in(url: str, folder: str) -> Usage:
    psql = [str(binary("psql")), url, "-v", "ON_ERROR_STOP=1", "-c"]
    usage_of([*psql, f"\\copy ncc.fragments ({_COLUMNS}) TO '{folder}/rows' (FORMAT binary)"])
    execute(url, "CREATE TABLE copied (LIKE ncc.fragments INCLUDING ALL)")
    execute(url, "CHECKPOINT")
    return usage_of([*psql, f"\\copy copied ({_COLUMNS}) FROM '{folder}/rows' (FORMAT binary)"])


def usual(cache: Path) -> Iterator[Row]:
    with loaded_database(cache, USUAL) as (url, _):
        yield from _against_copy(cache, url, "`ncc run --final`")
        run_ncc(url, "stream", "create", "second", "--source", "default")
        times: dict[int, list[float]] = {1: [], 2: []}
        for _, workers in itertools.product(range(REPEATS), times):
            with new_database(cache, url) as copy:
                times[workers].append(_both_streams(copy, workers))
    serial, parallel = map(statistics.median, times.values())
    baseline = f"one after the other, {serial:.1f} s"
    yield Row("Two streams on two workers", f"{parallel:.1f} s", baseline, f"{serial / parallel:.2f} × faster")


def _both_streams(url: str, workers: int) -> float:
    with ThreadPoolExecutor(workers) as pool:
        return seconds_of(
            lambda: list(pool.map(lambda name: run_ncc(url, "run", "--final", "-s", name), ["default", "second"]))
        )


def scaling(cache: Path) -> Iterator[Row]:
    def measure(workload: Workload) -> tuple[str, Profile]:
        with loaded_database(cache, workload) as (url, _):
            return _size(url), medians([_final_run(cache, url) for _ in range(REPEATS)])

    _, base = measure(USUAL)
    baseline = f"the usual size, {base.seconds:.1f} s, {base.megabytes:.0f} MB"
    for name, workload in (("duration", LONG_TIME), ("road length", LONG_ROAD)):
        size, usage = measure(workload)
        ratios = f"{usage.seconds / base.seconds:.1f} × time, {usage.megabytes / base.megabytes:.2f} × memory"
        yield Row(
            f"Ten times the {name}: {size}",
            f"{usage.seconds:.0f} s, {usage.megabytes:.0f} MB",
            baseline,
            ratios,
        )


def full_size(cache: Path) -> Iterator[Row]:
    with loaded_database(cache, FULL_SIZE) as (url, _):
        yield from _against_copy(cache, url, "Full size")
        logged = profiled_run(url, "--final").log_bytes
        [largest] = execute(url, "SELECT max(checkpoint_bytes) FROM ncc.batches")
        total, inputs, states = execute(
            url,
            "SELECT pg_database_size(current_database()), pg_total_relation_size('ncc.fragments'),"
            " pg_total_relation_size('ncc.checkpoints')",
        )
    results = (total - inputs - states) / 1e9
    yield Row(
        "… on disk", f"fragments {inputs / 1e9:.2f} GB, results {results:.2f} GB, checkpoints {states / 1e9:.2f} GB"
    )
    yield Row("… the run's write-ahead log; its largest checkpoint", f"{logged / 1e9:.2f} GB; {largest / 1e6:.1f} MB")


def scheduled(cache: Path) -> Iterator[Row]:
    """Consecutive minutes from the middle of the full-size hour.

    The history is that hour so far and, at a tenth of the sample rate, three hours before it.
    """
    hour = pl.read_parquet(FULL_SIZE.files(cache))
    order = hour.group_by("fragment_id").agg(pl.col("timestamp").max()).sort("timestamp", "fragment_id")["fragment_id"]
    first = max(_HISTORY - 3 * len(order), 20 * _MINUTE)

    def between(start: int, stop: int) -> pl.DataFrame:
        return hour.filter(pl.col("fragment_id").is_in(order[start:stop].implode()))

    def next_minute(url: str, minute: int) -> Profile:
        ncc.load(ncc.Database(url), between(first + minute * _MINUTE, first + (minute + 1) * _MINUTE))
        execute(url, "CHECKPOINT")
        return profiled_run(url)

    with new_database(cache) as old, new_database(cache) as young:
        sparse = hour.filter(pl.int_range(pl.len()).over("fragment_id") % 10 == 0)
        for age in (3, 2, 1):
            earlier = sparse.with_columns(pl.col("fragment_id") + f"-{age}", pl.col("timestamp") - 4000 * age)
            ncc.load(ncc.Database(old), earlier)
        for url, start in ((old, 0), (young, first - 10 * _MINUTE)):
            for part in range(start, first, 2 * _MINUTE):
                ncc.load(ncc.Database(url), between(part, min(part + 2 * _MINUTE, first)))
            run_ncc(url, "run")
            execute(url, "VACUUM ANALYZE")
        [processed] = execute(old, "SELECT count(*) FROM ncc.decisions")
        profiles = []
        for minute in range(5):
            with new_database(cache) as empty:
                profiles.append([next_minute(url, minute) for url in (old, young, empty)])
    late, early, fresh = map(medians, zip(*profiles))

    def against(name: str, other: Profile) -> tuple[str, str, str]:
        measured = f"{late.seconds:.1f} s, {late.megabytes:.0f} MB"
        return measured, f"{name}, {other.seconds:.1f} s", f"{late.seconds / other.seconds:.2f} ×"

    yield Row(f"A run of {_MINUTE:,} fragments after {processed:,}", *against("an empty stream", fresh))
    yield Row("… its seconds", late.steps(), fresh.steps())
    yield Row("… its write-ahead log", f"{late.log_bytes / 1e6:.0f} MB", f"{fresh.log_bytes / 1e6:.0f} MB")
    yield Row("… the same run", *against("a stream ten minutes old", early))
