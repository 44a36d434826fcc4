"""Whole `ncc` processes against those of the last release, in turns. That needs the repository's history."""

import os
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path

import polars as pl

from benchmarks.databases import new_database
from benchmarks.measuring import REPEATS, Row, Usage, median_seconds, medians, usage_of
from benchmarks.workloads import USUAL
from ncc_pipeline import Settings, calibrate
from ncc_pipeline.engine.association.batches import price
from ncc_pipeline.engine.models.presets import model_of
from ncc_pipeline.engine.preparation.stages import prepare
from ncc_pipeline.fragments import Fragments
from ncc_pipeline.settings import to_toml

RELEASE = "87b791e"

_ROOT = Path(__file__).parent.parent
_MAIN = "from ncc_pipeline.cli.main import main; main()"

Ncc = Callable[..., Usage]


def _both(cache: Path) -> tuple[Ncc, Ncc]:
    """This checkout's command, and the release's."""
    if not (release := cache.resolve() / RELEASE).exists():
        archive = subprocess.check_output(["git", "archive", f"--prefix={RELEASE}/", RELEASE], cwd=_ROOT)
        cache.mkdir(parents=True, exist_ok=True)
        subprocess.run(["tar", "--extract", f"--directory={cache}"], input=archive, check=True)

    def command(source: Path) -> Ncc:
        def ncc(*arguments: object, **variables: str) -> Usage:
            environment = {**os.environ, "PYTHONPATH": str(source), "PYTHONDONTWRITEBYTECODE": "", **variables}
            return usage_of([sys.executable, "-P", "-c", _MAIN, *map(str, arguments)], environment)

        return ncc

    return command(_ROOT), command(release)


def _compared(work: str, cache: Path, measure: Callable[[Ncc], Usage]) -> Row:
    """The first turn, which may compile, does not count."""
    turns = [[measure(ncc) for ncc in _both(cache)] for _ in range(REPEATS + 1)]
    ours, theirs = (medians(each).seconds for each in zip(*turns[1:]))
    return Row(work, f"{ours:.1f} s", f"{RELEASE}, {theirs:.1f} s", f"{ours / theirs:.2f} ×")


def crossroads(data: Path, cache: Path) -> Iterator[Row]:
    """Ten in a row, with the settings that one gives."""
    if not (path := data / "scenes/crossroads/fragments.parquet").exists():
        print(f"There is no {path}; name the folder of the labelled scenes with DATA=", file=sys.stderr)
        return
    scene, name = pl.read_parquet(path), pl.col("fragment_id").cast(pl.String)
    settings = calibrate(scene, Settings(units="metres"))
    points = pl.concat(scene.with_columns(name + f"-{turn}", pl.col("timestamp") + 720 * turn) for turn in range(10))
    with tempfile.TemporaryDirectory() as folder:
        points.write_parquet(f"{folder}/in.parquet")
        Path(folder, "site.toml").write_text(to_toml(settings))
        stitch = ("stitch", f"{folder}/in.parquet", "-o", f"{folder}/out.parquet", "--settings", f"{folder}/site.toml")
        yield _compared("`ncc stitch` of ten `crossroads` in a row", cache, lambda ncc: ncc(*stitch))
    usable, _ = prepare(Fragments.from_points(points).in_order(), settings)
    summaries = model_of(settings).summarise(usable)
    seconds = median_seconds(lambda: price(summaries, 0, usable.table["fragment_id"], settings))
    yield Row(f"… pricing its {len(usable):,} fragments", f"{len(usable) / seconds:,.0f} fragments/s")


def first_run(cache: Path) -> Iterator[Row]:
    for preset in ("highway", "plane"):

        def compiling(ncc: Ncc, preset: str = preset) -> Usage:
            with tempfile.TemporaryDirectory() as folder:
                output = ("-o", f"{folder}/out.csv", "--preset", preset, "--units", "feet")
                return ncc("stitch", _ROOT / "docs/fragments.csv", *output, NUMBA_CACHE_DIR=folder)

        yield _compared(f"The first `ncc stitch`, which compiles the kernels: `{preset}`", cache, compiling)


def final_run(cache: Path) -> Iterator[Row]:
    def running(ncc: Ncc) -> Usage:
        with new_database(cache) as url:
            ncc("--database", url, "load", *USUAL.files(cache))
            ncc("--database", url, "db", "shell", "-c", "VACUUM ANALYZE", "-c", "CHECKPOINT")
            return ncc("--database", url, "run", "--final")

    yield _compared("`ncc run --final` on the usual scene", cache, running)
