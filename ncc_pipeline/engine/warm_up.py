"""Compile the kernels ahead of their use: `python -m ncc_pipeline.engine.warm_up [PRESET [STEP]]`.

Numba compiles on one core. So on first use, a second process compiles reconstruction while the
first compiles association.
"""

import os
import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress

import numpy as np
import polars as pl

from ncc_pipeline.engine import jit
from ncc_pipeline.engine.association.batches import advance
from ncc_pipeline.engine.association.window import Window
from ncc_pipeline.engine.models.presets import model_of
from ncc_pipeline.engine.reconstruction.trajectories import reconstruct
from ncc_pipeline.fragments import Fragments
from ncc_pipeline.settings import PRESETS, Settings, preset_of

STEPS = ("association", "reconstruction")


def warm_up(preset: str, step: str) -> None:
    settings, seconds = Settings(preset=preset), np.arange(4.0)
    points = pl.DataFrame({"fragment_id": "a", "timestamp": seconds, "x": seconds, "y": 0.0})
    fragments, model = Fragments.from_points(points, boxes=preset_of(settings).boxes), model_of(settings)
    if step == "association":
        advance(Window.empty(model), fragments, settings)
    else:
        reconstruct(fragments.with_table(fragments.table.with_columns(trajectory_id="fragment_id")), {}, settings)


@contextmanager
def compiling_ahead(settings: Settings) -> Iterator[None]:
    """If the work inside has to compile, have reconstruction compiled meanwhile."""
    helpers: list[subprocess.Popen[bytes]] = []

    def start() -> None:
        if not helpers and (os.cpu_count() or 1) > 1 and sys.executable:
            command = [sys.executable, "-P", "-m", __name__, settings.preset, STEPS[1]]
            with suppress(OSError):  # then this process compiles it later
                helpers.append(subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL))

    try:
        with jit.on_compiling(start):
            yield
    except BaseException:
        for helper in helpers:
            helper.kill()
        raise
    finally:
        for helper in helpers:
            helper.wait()


if __name__ == "__main__":
    for name in sys.argv[1:2] or PRESETS:
        if sys.argv[2:]:
            warm_up(name, sys.argv[2])
        else:
            with compiling_ahead(Settings(preset=name)):
                warm_up(name, STEPS[0])
            warm_up(name, STEPS[1])
