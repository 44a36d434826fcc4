"""A seeded highway: the intelligent driver model, lane changes, and stops that send waves upstream."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ncc_pipeline.fragments import Array

LANE_WIDTH = 12.0

_STEP = 0.2  # seconds
_LANE_CHANGE_SECONDS = 4.0
_BRAKING, _HARDEST_BRAKING, _JAM_GAP = 5.5, 9.5, 7.0
_RUN_UP = 600.0  # feet of road before and after the part in view
_BETWEEN_STOPS = 2400.0


@dataclass(frozen=True)
class Road:
    """Feet and seconds. The defaults are the paper's experiment."""

    vehicles: int = 137
    seconds: float = 175.0  # over which they arrive
    length: float = 2000.0
    lanes: int = 4
    speed: float = 90.0
    stopped_share: float = 0.0  # of the time that traffic is held up, every half mile
    seconds_per_lane_change: float = 60.0


@dataclass(frozen=True)
class Vehicle:
    length: float
    width: float
    times: Array
    x: Array
    y: Array


def drive(road: Road, random: np.random.Generator) -> Iterator[Vehicle]:
    """The vehicles' true paths, each as it leaves the road."""
    count = road.vehicles
    truck = random.random(count) < 0.06
    length = np.where(truck, random.uniform(35, 70, count), random.normal(16, 1.5, count))
    width = np.where(truck, 8.3, 6.0) + random.normal(0, 0.25, count)
    desired = road.speed * random.normal(1, 0.07, count)
    headway, power = random.uniform(0.9, 1.5, count), np.where(truck, 3.0, random.uniform(4, 6.5, count))
    arrival, lane = np.sort(random.uniform(0, road.seconds, count)), random.integers(road.lanes, size=count)
    x, speed, origin, changed = np.full(count, -_RUN_UP), desired.copy(), lane.copy(), np.full(count, -np.inf)
    sway_phase, sway_rate = random.uniform(0, 7, count), random.uniform(0.1, 0.4, count)
    stops = np.arange(road.length + 50, 0, -_BETWEEN_STOPS)[::-1]
    cycles, offsets = random.uniform(55, 85, len(stops)), random.uniform(0, 85, len(stops))
    queues = [list(np.flatnonzero(lane == number))[::-1] for number in range(road.lanes)]
    log, active, now = _Log(count), np.zeros(0, np.int64), 0.0

    while len(active) or any(queues):
        for queue in queues:
            if queue and arrival[queue[-1]] <= now:
                ahead = active[lane[active] == lane[queue[-1]]]
                last = ahead[np.argmin(x[ahead])] if len(ahead) else None
                room = np.inf if last is None else x[last] + _RUN_UP - length[queue[-1]]
                if last is None or room > 2 * _JAM_GAP + 1.3 * speed[last]:
                    if last is not None and room < 500:
                        speed[queue[-1]] = min(speed[last], desired[queue[-1]])
                    active = np.append(active, queue.pop())
        active = active[np.lexsort((x[active], lane[active]))]
        here, pace, leaders = x[active], speed[active], np.roll(active, -1)
        follows = (lane[leaders] == lane[active]) & (x[leaders] > here)
        gap, closing = np.where(follows, x[leaders] - here - length[active], np.inf), pace - speed[leaders]
        red = np.append(stops[(now + offsets) % cycles < road.stopped_share * cycles], np.inf)
        to_stop = red[np.searchsorted(red, here + pace**2 / (2 * _HARDEST_BRAKING))] - here
        crowding = np.zeros(len(active))
        for distance, approach in ((gap, closing), (to_stop, pace)):
            braking = pace * approach / (2 * np.sqrt(power[active] * _BRAKING))
            wanted = _JAM_GAP + np.maximum(0, pace * headway[active] + braking)
            crowding = np.maximum(crowding, (wanted / np.maximum(distance, 0.5)) ** 2)
        acceleration = power[active] * (1 - (pace / desired[active]) ** 4 - crowding) + random.normal(
            0, 0.6, len(active)
        ) * (pace > 1)
        speed[active] = np.maximum(0, pace + _STEP * np.maximum(acceleration, -_HARDEST_BRAKING))
        x[active] = here + _STEP * (pace + speed[active]) / 2
        now += _STEP

        restless = random.random(len(active)) < _STEP / road.seconds_per_lane_change
        for vehicle in active[restless & (pace > 15) & (now - changed[active] > 2 * _LANE_CHANGE_SECONDS)]:
            target = lane[vehicle] + random.choice((-1, 1))
            others = active[lane[active] == target]
            lead = x[others] - x[vehicle]
            closing = np.sign(lead) * (speed[vehicle] ** 2 - speed[others] ** 2) / (2 * _BRAKING)
            needed = (
                np.where(lead > 0, length[vehicle], length[others]) + 10 + 0.6 * speed[vehicle] + np.maximum(closing, 0)
            )
            if 0 <= target < road.lanes and (np.abs(lead) > needed).all():
                origin[vehicle], lane[vehicle], changed[vehicle] = lane[vehicle], target, now
        done = (1 - np.cos(np.pi * np.minimum(1, (now - changed[active]) / _LANE_CHANGE_SECONDS))) / 2
        y = LANE_WIDTH * (0.5 + origin[active] + done * (lane[active] - origin[active]))
        log.add(now, active, x[active], y + 0.5 * np.sin(sway_phase[active] + sway_rate[active] * x[active] / 40))

        gone = x[active] > road.length + _RUN_UP
        log.left += active[gone].tolist()
        active = active[~gone]
        if log.is_full or not (len(active) or any(queues)):
            for vehicle, path in log.flush():
                yield Vehicle(length[vehicle], width[vehicle], *path)


class _Log:
    """Positions arrive by instant and leave by vehicle."""

    def __init__(self, count: int) -> None:
        self.left: list[int] = []
        self._steps: list[Array] = []
        self._paths: list[list[Array]] = [[] for _ in range(count)]

    @property
    def is_full(self) -> bool:
        return len(self._steps) >= 500

    def add(self, now: float, vehicles: Array, x: Array, y: Array) -> None:
        self._steps.append(np.stack([vehicles, np.full(len(x), now), x, y]))

    def flush(self) -> Iterator[tuple[int, Array]]:
        rows = np.concatenate(self._steps, axis=1)
        rows = rows[:, np.argsort(rows[0], kind="stable")]
        vehicles, starts = np.unique(rows[0], return_index=True)
        for vehicle, path in zip(vehicles, np.split(rows[1:], starts[1:], axis=1)):
            self._paths[int(vehicle)].append(path)
        for vehicle in self.left:
            yield vehicle, np.concatenate(self._paths[vehicle], axis=1)
            self._paths[vehicle] = []
        self.left, self._steps = [], []
