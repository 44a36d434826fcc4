import contextlib

import polars as pl
from click.testing import CliRunner

from ncc_pipeline import NccError
from ncc_pipeline.cli.main import ncc
from ncc_pipeline.operations.files import open_all, stitch_sources


def stitch_file(path, options, settings):
    return stitch_sources(open_all(path, options, settings), settings)


def boxes():
    """A walker, who is 1 and after a hole 3, and a car, 2. By frame."""
    walker = [
        (frame, 1 if frame < 14 else 3, 100 + 3 * frame, 300, 40, 100) for frame in (*range(1, 14), *range(17, 31))
    ]
    car = [(frame, 2, 1500 - 2 * frame, 600, 120, 50) for frame in range(1, 31)]
    return pl.DataFrame(sorted(walker + car), ["frame", "track_id", "left", "top", "width", "height"], orient="row")


def trajectories_of(rows):
    """What `boxes` should get."""
    return ["2" if track == 2 else "1" for track in rows["track_id"]]


def command(folder, *arguments):
    """Runs `ncc stitch` in this process. Returns what it printed, and whether it succeeded."""
    with contextlib.chdir(folder):
        result = CliRunner().invoke(ncc, ["stitch", *arguments])
    assert isinstance(result.exception, NccError | None), result.exception
    return result.output + str(result.exception or ""), result.exit_code == 0
