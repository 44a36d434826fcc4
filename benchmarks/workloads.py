"""Seeded traffic for the speed benchmarks, kept as Parquet so that it is simulated once."""

import hashlib
import shutil
from dataclasses import dataclass, replace
from pathlib import Path

from ncc_pipeline.evaluation.highway_simulator import Road
from ncc_pipeline.evaluation.scenes import ROUGH, Cameras, simulate_in_parts

START = 1.7e9


@dataclass(frozen=True)
class Workload:
    road: Road
    cameras: Cameras = ROUGH
    directions: tuple[int, ...] = (1,)

    def files(self, cache: Path) -> list[Path]:
        folder = cache / hashlib.sha256(repr(self).encode()).hexdigest()[:12]
        if not folder.exists():
            draft = cache / "draft"
            shutil.rmtree(draft, ignore_errors=True)
            draft.mkdir(parents=True)
            for direction in self.directions:
                parts = simulate_in_parts(self.road, self.cameras, seed=7, start=START, direction=direction)
                for number, part in enumerate(parts):
                    part.points.write_parquet(draft / f"{number:04}{direction:+}.parquet")
            draft.rename(folder)
        return sorted(folder.iterdir())


_CONGESTED = Road(vehicles=2900, seconds=2100, length=4000, stopped_share=0.45)

USUAL = Workload(_CONGESTED)
LONG_TIME = Workload(replace(_CONGESTED, vehicles=10 * _CONGESTED.vehicles, seconds=10 * _CONGESTED.seconds))
LONG_ROAD = Workload(replace(_CONGESTED, length=10 * _CONGESTED.length))
FULL_SIZE = Workload(
    Road(vehicles=3320, seconds=3300, length=4 * 5280, stopped_share=0.05), replace(ROUGH, rate=25), (1, -1)
)
