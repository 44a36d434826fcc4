"""Turn simulated traffic into what a row of cameras would report of it."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import polars as pl
from scipy.signal import lfilter

from ncc_pipeline.evaluation.highway_simulator import LANE_WIDTH, Road, Vehicle, drive
from ncc_pipeline.fragments import Array

_PATTERN = 2000.0  # feet after which seams and masks repeat
_SEAM_OVERLAP = 100.0
_LEAST_POINTS = 5
_PART_POINTS = 1_500_000


@dataclass(frozen=True)
class Cameras:
    """The defaults are the paper's: two seams and an overpass, and hardly any noise."""

    rate: float = 10.0
    seams: tuple[float, ...] = (700.0, 1400.0)
    mask: tuple[float, float] = (1550.0, 1700.0)
    noise: float = 0.2  # feet: each fragment is offset by this much, and jitters and drifts by about as much
    seconds_per_dropout: float = np.inf
    outliers: float = 0.0  # share of points
    duplicates: float = 0.0  # per fragment
    ghosts: float = 0.0  # false detections per fragment
    sizes: bool = True


ROUGH = Cameras(noise=1.0, seconds_per_dropout=20.0, outliers=0.005, duplicates=0.08, ghosts=0.03)
QUEUES = Road(vehicles=300, seconds=240.0, stopped_share=0.3)
JAM = Road(vehicles=300, seconds=200.0, stopped_share=0.6)  # queues that halt under the mask


@dataclass(frozen=True)
class Scene:
    points: pl.DataFrame  # fragment_id, timestamp, x, y, and perhaps length and width
    labels: pl.DataFrame  # fragment_id, object_id; the latter is null for a false detection
    truth: pl.DataFrame  # object_id, timestamp, x, y


def simulate(
    road: Road = Road(), cameras: Cameras = Cameras(), *, seed: int = 0, start: float = 1.7e9, direction: int = 1
) -> Scene:
    parts = list(simulate_in_parts(road, cameras, seed=seed, start=start, direction=direction))
    return Scene(*(pl.concat(getattr(part, name) for part in parts) for name in ("points", "labels", "truth")))


def simulate_in_parts(road: Road, cameras: Cameras, *, seed: int, start: float, direction: int) -> Iterator[Scene]:
    """A scene of any size, some vehicles at a time. Direction -1 is the opposite carriageway."""
    random, numbers = np.random.default_rng([seed, direction + 1]), itertools.count()
    side = "e" if direction > 0 else "w"
    paths: dict[str, list[Array]] = {"points": [], "truth": []}
    labels: list[tuple[str, str | None, float, float]] = []
    objects: list[str] = []

    def frame(key: str, ids: list[str], parts: list[Array]) -> pl.DataFrame:
        times, x, y = np.concatenate(parts, axis=1)
        if direction < 0:
            x, y = road.length - x, y + (road.lanes + 2) * LANE_WIDTH
        owners = pl.Series(ids).gather(np.repeat(np.arange(len(ids)), [part.shape[1] for part in parts]))
        return pl.DataFrame({key: owners, "timestamp": (start + times).round(6), "x": x.round(2), "y": y.round(2)})

    def part() -> Scene:
        table = pl.DataFrame(
            labels, {"fragment_id": str, "object_id": str, "length": float, "width": float}, orient="row"
        )
        points = frame("fragment_id", table["fragment_id"].to_list(), paths["points"])
        if cameras.sizes:
            points = points.join(table.drop("object_id"), on="fragment_id", maintain_order="left")
        scene = Scene(points, table.select("fragment_id", "object_id"), frame("object_id", objects, paths["truth"]))
        del labels[:], objects[:], paths["points"][:], paths["truth"][:]
        return scene

    held = 0
    for number, vehicle in enumerate(drive(road, random)):
        truth = _in_view(vehicle, road, cameras.rate)
        objects.append(f"{side}{number}")
        paths["truth"].append(truth)
        for path, real in _tracks(truth, road, cameras, random):
            size = np.array([vehicle.length, vehicle.width]) if real else random.normal((16, 6), (1.5, 0.25))
            length, width = (size * random.lognormal(0, 0.03 + 0.03 * cameras.noise, 2)).round(2)
            labels.append((f"{side}{next(numbers):07d}", objects[-1] if real else None, length, width))
            paths["points"].append(_with_errors(path, cameras, random))
        held += truth.shape[1]
        if held > _PART_POINTS:
            held = 0
            yield part()
    if labels:
        yield part()


def _in_view(vehicle: Vehicle, road: Road, rate: float) -> Array:
    times = np.arange(np.ceil(vehicle.times[0] * rate), vehicle.times[-1] * rate) / rate
    path = np.stack([times, np.interp(times, vehicle.times, vehicle.x), np.interp(times, vehicle.times, vehicle.y)])
    return path[:, (path[1] >= 0) & (path[1] <= road.length)]


def _tracks(truth: Array, road: Road, cameras: Cameras, random: np.random.Generator) -> Iterator[tuple[Array, bool]]:
    """The stretches of one vehicle that become fragments, and ghosts that appear meanwhile."""
    x, rate = truth[1], cameras.rate
    seams = (np.arange(0, road.length, _PATTERN)[:, None] + cameras.seams).ravel()
    seams = seams[seams < road.length]
    starts = np.searchsorted(x, [0, *(seams - _SEAM_OVERLAP / 2)])
    stops = np.searchsorted(x, [*(seams + _SEAM_OVERLAP / 2), np.inf])
    unmasked = (x % _PATTERN < cameras.mask[0]) | (x % _PATTERN > cameras.mask[1])
    for start, stop in zip(starts, stops):
        seen = unmasked[start:stop].copy()
        for _ in range(random.poisson(len(seen) / rate / cameras.seconds_per_dropout)):
            lost = random.integers(len(seen))
            seen[lost : lost + int(rate * random.uniform(0.4, 3.0)) + 1] = False
        for first, last in start + np.flatnonzero(np.diff(seen, prepend=False, append=False)).reshape(-1, 2):
            if last - first < _LEAST_POINTS:
                continue
            yield truth[:, first:last], True
            if random.random() < cameras.duplicates and last - first > 3 * _LEAST_POINTS:
                inner = random.integers(first + 1, last - 2 * _LEAST_POINTS)
                yield truth[:, inner : random.integers(inner + _LEAST_POINTS, last)], True
            if random.random() < cameras.ghosts:
                elapsed = np.arange(max(3, int(rate * random.uniform(0.5, 1.0)))) / rate
                ghost_x = random.uniform(0, road.length) + random.uniform(0, 80) * elapsed
                ghost_y = np.full(len(elapsed), random.uniform(0, road.lanes * LANE_WIDTH))
                yield np.stack([truth[0, random.integers(first, last)] + elapsed, ghost_x, ghost_y]), False


def _with_errors(path: Array, cameras: Cameras, random: np.random.Generator) -> Array:
    count, memory = path.shape[1], np.exp(-1 / cameras.rate)
    initial = memory * random.normal(size=(2, 1))
    drift, _ = lfilter([np.sqrt(1 - memory**2)], [1, -memory], random.normal(size=(2, count)), zi=initial)
    errors = random.normal(size=(2, 1)) + 0.6 * drift + 0.55 * random.normal(size=(2, count))
    wild = random.random(count) < cameras.outliers
    errors[:, wild] += random.normal(0, 12, (2, int(np.count_nonzero(wild))))
    return np.concatenate([path[:1], path[1:] + cameras.noise * np.array([[1.0], [0.4]]) * errors])
