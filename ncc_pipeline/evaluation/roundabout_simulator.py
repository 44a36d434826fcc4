"""A seeded roundabout with four arms, and what a drone's tracker would report of it. Metres and seconds."""

import itertools
from dataclasses import dataclass

import numpy as np
import polars as pl
from scipy.ndimage import gaussian_filter1d

from ncc_pipeline.evaluation.scenes import Scene
from ncc_pipeline.fragments import Array

RING = 18.0  # the radius of its lane

_ARM, _LANE_OFFSET, _STEP = 70.0, 2.0, 0.25
_CLEARANCE = 6.0
_KINDS = {
    "car": (0.8, 11.0, 4.5, 1.8),
    "truck": (0.1, 9.0, 9.0, 2.4),
    "bicycle": (0.1, 5.0, 1.8, 0.6),
}  # share, speed, size
_RING_SPEED, _ACCELERATION = 7.0, 1.8
_HIDDEN, _HIDDEN_RADIUS = RING * np.exp(0.9j), 6.0  # under a tree


@dataclass(frozen=True)
class Roundabout:
    vehicles: int = 120
    seconds: float = 400.0  # over which they arrive
    rate: float = 10.0
    noise: float = 0.3
    seconds_per_dropout: float = 10.0
    wrong_classes: float = 0.05


def _route(arm: int, turns: int) -> tuple[Array, int]:
    """Evenly spaced places from an arm to the one so many quarters round, and the place of the give-way line."""
    inward = np.arange(_ARM, RING, -_STEP) + 1j * _LANE_OFFSET
    angles = np.arange(_LANE_OFFSET / RING, turns * np.pi / 2 - _LANE_OFFSET / RING, _STEP / RING)
    outward = inward[::-1].conj() * 1j**turns
    places = gaussian_filter1d(np.concatenate([inward, RING * np.exp(1j * angles), outward]), 3 / _STEP, mode="nearest")
    along = np.concatenate([[0], np.cumsum(np.abs(np.diff(places)))])
    return np.interp(np.arange(0, along[-1], _STEP), along, places) * 1j**arm, len(inward) - int(8 / _STEP)


def _drive(route: Array, line: int, top_speed: float, wait: float, rate: float) -> Array:
    """The places at each tick: slower on the ring, and standing at the line for `wait` seconds."""
    limit = np.where(np.abs(route) < RING + 4, min(_RING_SPEED, top_speed), top_speed)
    limit[line] = 0.05 if wait else limit[line]
    room = 2 * _ACCELERATION * _STEP * np.arange(len(route))
    speed = np.sqrt(
        np.minimum(
            np.minimum.accumulate(limit**2 - room) + room, np.minimum.accumulate((limit**2 + room)[::-1])[::-1] - room
        )
    )
    seconds = np.insert(np.concatenate([[0], 2 * _STEP / (speed[1:] + speed[:-1])]), line + 1, wait + 1e-6).cumsum()
    return np.asarray(np.interp(np.arange(0, seconds[-1], 1 / rate), seconds, np.insert(route, line, route[line])))


def _collides(tick: int, path: Array, others: list[tuple[int, Array]]) -> bool:
    for start, other in others:
        first, stop = max(tick, start), min(tick + len(path), start + len(other))
        if stop > first + 1:
            one, two = path[first - tick : stop - tick], other[first - start : stop - start]
            oncoming = (np.gradient(one) * np.gradient(two).conj()).real < 0
            if (
                np.abs(one - two)
                < np.where(
                    oncoming | (np.abs(one) > RING + 6) & (np.abs(np.abs(one) - np.abs(two)) < 2), 3.0, _CLEARANCE
                )
            ).any():
                return True
    return False


def simulate_roundabout(site: Roundabout = Roundabout(), *, seed: int = 0, start: float = 1.7e9) -> Scene:
    random, driven, numbers = np.random.default_rng(seed), list[tuple[int, Array]](), itertools.count()
    points, labels, truth = [], [], []
    for vehicle, arrival in enumerate(np.sort(random.uniform(0, site.seconds, site.vehicles))):
        kind = str(random.choice(list(_KINDS), p=[share for share, *_ in _KINDS.values()]))
        route, pace = (
            _route(int(random.integers(4)), int(random.integers(1, 4))),
            _KINDS[kind][1] * random.normal(1, 0.08),
        )
        for delay, wait in ((delay, wait) for delay in itertools.count(0, 2) for wait in (0, 1, 3, 6, 10)):
            tick, path = int((arrival + delay) * site.rate), _drive(*route, pace, wait, site.rate)
            if not _collides(tick, path, driven[-40:]):
                break
        driven.append((tick, path))
        times = (start + (tick + np.arange(len(path))) / site.rate).round(6)
        truth.append(pl.DataFrame({"object_id": f"v{vehicle}", "timestamp": times, "x": path.real, "y": path.imag}))
        size, seen = np.array(_KINDS[kind][2:]) * random.lognormal(0, 0.1), np.abs(path - _HIDDEN) > _HIDDEN_RADIUS
        for lost in random.integers(len(path), size=random.poisson(len(path) / site.rate / site.seconds_per_dropout)):
            seen[lost : lost + int(site.rate * random.uniform(0.5, 4.0))] = False
        for first, stop in np.flatnonzero(np.diff(seen, prepend=False, append=False)).reshape(-1, 2):
            if stop - first >= 5:
                errors = 0.65 * site.noise * (random.normal(size=(stop - first, 2)) + random.normal(size=2))
                x, y = (np.array([path.real, path.imag])[:, first:stop] + errors.T).round(3)
                length, width = (size * random.lognormal(0, 0.05, 2)).round(2)
                shown = str(random.choice(list(_KINDS))) if random.random() < site.wrong_classes else kind
                labels.append((f"r{next(numbers):06d}", f"v{vehicle}"))
                columns = {"x": x, "y": y, "length": length, "width": width, "object_class": shown}
                points.append(pl.DataFrame({"fragment_id": labels[-1][0], "timestamp": times[first:stop], **columns}))
    return Scene(pl.concat(points), pl.DataFrame(labels, ["fragment_id", "object_id"], orient="row"), pl.concat(truth))
