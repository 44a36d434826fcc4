"""What results take on disk, how fast SQL reads them, and whether retention holds a database's size."""

from collections.abc import Iterator
from functools import partial
from pathlib import Path

import polars as pl

import ncc_pipeline as ncc
from benchmarks.databases import execute, loaded_database, new_database, run_ncc
from benchmarks.measuring import Row, median_seconds, require
from benchmarks.workloads import START, USUAL

_RESULTS = (
    "SELECT sum(pg_total_relation_size(name))::float8"
    " FROM unnest('{ncc.pieces,ncc.trajectories,ncc.decisions}'::regclass[]) name"
)
_SIZE = (
    "SELECT sum(pg_total_relation_size(oid))::float8 FROM pg_class"
    " WHERE relnamespace = 'ncc'::regnamespace AND relkind = 'r'"
)
# The same points, stored as arrays of samples.
_AS_SAMPLES = """
    CREATE TABLE samples AS
    SELECT stream, trajectory_id, array_agg(timestamp) t, array_agg(x) x, array_agg(y) y, array_agg(vx) vx,
           array_agg(vy) vy, array_agg(ax) ax, array_agg(ay) ay, array_agg(filled) filled
    FROM ncc.trajectory_points GROUP BY 1, 2;
    CREATE INDEX ON samples (trajectory_id, stream);
    CREATE VIEW sampled_points AS
    SELECT stream, trajectory_id, period, p.*, to_timestamp(p.t) AS time
    FROM ncc.trajectories JOIN samples s USING (stream, trajectory_id),
    LATERAL (
        SELECT unnest(t) t, unnest(x) x, unnest(y) y, unnest(vx) vx, unnest(vy) vy, unnest(ax) ax, unnest(ay) ay,
               unnest(filled) filled
    ) p;
    ANALYZE
"""
_SECOND = f"to_timestamp({START + 1000}), to_timestamp({START + 1001})"
_SUMS = "SELECT count(*), avg(x), avg(y), avg(vx) FROM "
_READS = {
    "A scan of `trajectory_points`": ("ncc.trajectory_points", "sampled_points"),
    "`points_between`, for one second": (
        f"ncc.points_between('default', {_SECOND})",
        f"sampled_points WHERE stream = 'default' AND period && tstzrange({_SECOND}, '[]')"
        f" AND time <@ tstzrange({_SECOND}, '[]')",
    ),
}


def results(cache: Path) -> Iterator[Row]:
    with loaded_database(cache, USUAL) as (url, _):
        run_ncc(url, "run", "--final")
        execute(url, _AS_SAMPLES)
        [size], [points] = execute(url, _RESULTS), execute(url, "SELECT sum(points)::float8 FROM ncc.pieces")
        yield Row("Results at 10 Hz, with links and indexes", f"{size / points:.1f} bytes a point")
        for work, sources in _READS.items():
            require(
                len({execute(url, _SUMS + source)[0] for source in sources}) == 1, "both forms have the same points"
            )
            ours, theirs = (median_seconds(partial(execute, url, _SUMS + source)) for source in sources)
            yield Row(work, f"{ours * 1e3:,.0f} ms", f"stored points, {theirs * 1e3:,.0f} ms", f"{ours / theirs:.1f} ×")


def retention(cache: Path) -> Iterator[Row]:
    """The usual jam, again and again. A vacuum after each stands for the hours that autovacuum would have."""
    jam, sizes = pl.read_parquet(USUAL.files(cache)), []
    with new_database(cache) as url:
        ncc.create_stream(ncc.Database(url), "default", ncc.Settings(retention=3000, result_retention=6000))
        for turn in range(12):
            ncc.load(
                ncc.Database(url),
                jam.with_columns(pl.col("fragment_id") + f"-{turn}", pl.col("timestamp") + 3000 * turn),
            )
            run_ncc(url, "run")
            run_ncc(url, "prune", "--yes")
            execute(url, "VACUUM")
            sizes.append(execute(url, _SIZE)[0] / 1e6)
    yield Row("Under retention, MB after each 50 minutes", ", ".join(f"{size:.0f}" for size in sizes))
