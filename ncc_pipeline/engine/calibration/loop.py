"""Stitch, estimate from the links, and repeat."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import polars as pl

from ncc_pipeline.engine.association.in_memory import associate
from ncc_pipeline.engine.calibration import choice
from ncc_pipeline.engine.calibration.cameras import camera_errors, label, unchecked_cameras
from ncc_pipeline.engine.calibration.evidence import ENOUGH, Evidence, Finding, Findings
from ncc_pipeline.engine.calibration.learners import learner_of
from ncc_pipeline.engine.models.presets import model_of
from ncc_pipeline.engine.preparation.projection import on_the_map
from ncc_pipeline.engine.preparation.stages import prepare
from ncc_pipeline.fragments import Fragments, T
from ncc_pipeline.parameters.common import Sensor
from ncc_pipeline.settings import Settings, given, one_foot, preset_of, to_toml

SAMPLE = 20_000  # of the newest fragments
SAMPLE_POINTS = 2_000_000

_WIDE_NETS = (8.0, 4.0, 2.0)  # feet of noise, under which links form between cameras that are off
_ROOM = 1.25  # over the longest fragment
_DRIFTED = 1.5  # as a factor
_CLOCK_DRIFT = 0.05  # seconds


@dataclass(frozen=True)
class Calibration:
    settings: Settings
    findings: Findings  # on the settings that were given or learned
    fragments: int

    def summary(self) -> list[str]:
        lines = [f"Calibrated on {self.fragments:,} fragments."]
        if self.fragments < ENOUGH:
            lines = [f"{self.fragments:,} fragments are too few to calibrate on, so most defaults are kept."]
        for name, (value, basis) in self.findings.items():
            first, *rest = basis.splitlines()
            shown = f"{name}: {first}" if isinstance(value, tuple) else f"{name} = {value}: {first}"
            lines += [f"  {shown}", *(f"    {line}" for line in rest)]
        return lines

    def toml(self) -> str:
        remarks = {name: basis[:1].upper() + basis[1:] + "." for name, (_, basis) in self.findings.items()}
        return f"# {self.summary()[0]} Other settings have their defaults.\n{to_toml(self.settings, remarks)}"

    def drift_from(self, old: Settings) -> list[str]:
        """What was learned that differs much from the settings in use."""
        new, drift = self.settings, []
        for name in ("position_noise", "acceleration_noise", "typical_gap", "size_error"):
            before, now = getattr(old, name), getattr(new, name)
            if name in self.findings and max(before / now, now / before) > _DRIFTED:
                drift.append(f"{name} is {now:g}, and set to {before:g}")
        if new.max_fragment_duration > _ROOM * old.max_fragment_duration:
            drift.append(f"fragments outlast max_fragment_duration, which should be {new.max_fragment_duration:g}")
        if "sensors" in self.findings:
            for sensor in new.sensors or tuple(each.model_copy(update=_NO_ERROR) for each in old.sensors):
                before = _counterpart(sensor, old.sensors)
                x, y, time = sensor.x - before.x, sensor.y - before.y, sensor.time - before.time
                if math.hypot(x, y) > 2 * new.position_noise or abs(time) > _CLOCK_DRIFT:
                    drift.append(f"{label(sensor)} has moved by x = {x:+.1f}, y = {y:+.1f}, and {time:+.2f} s")
        return drift


_NO_ERROR = {"x": 0.0, "y": 0.0, "time": 0.0}


def _counterpart(sensor: Sensor, others: tuple[Sensor, ...]) -> Sensor:
    middle = ((sensor.from_x or 0.0) + (sensor.to_x or 0.0)) / 2
    for other in others:
        if other.name == sensor.name and (other.name is not None or (other.from_x or 0) < middle < (other.to_x or 0)):
            return other
    return sensor.model_copy(update=_NO_ERROR)


def newest(fragments: Fragments) -> Fragments:
    """The sample that calibration uses."""
    table = fragments.in_order().table.tail(SAMPLE)
    fitting = (pl.col("stop") - pl.col("start")).cum_sum(reverse=True) <= SAMPLE_POINTS
    return fragments.with_table(table.filter(fitting)).copied()


def longest_of(fragments: Fragments) -> float:
    firsts = fragments.points[T, fragments.spans[:, 0]]
    return float(np.max(fragments.numbers("last_timestamp") - firsts, initial=0.0, where=firsts >= 0))


def calibrate_fragments(fragments: Fragments, kept: Mapping[str, Any], longest: float | None = None) -> Calibration:
    """`kept` are the settings that were given. `longest` is the longest fragment, if these are not all."""
    sample, found = newest(fragments), Findings()
    fixed = given(on_the_map(Settings(**kept), sample))

    def settings(**trial: Any) -> Settings:
        return Settings(**{name: finding.value for name, finding in found.items()} | fixed | trial)

    def usable() -> Fragments:
        return prepare(sample.copied(), settings())[0]

    found |= choice.preset_and_units(usable(), fixed)
    longest = longest_of(fragments) if longest is None else longest
    if longest > settings().max_fragment_duration / _ROOM:
        found["max_fragment_duration"] = Finding(
            float(math.ceil(_ROOM * longest)), f"the longest lasts {longest:,.0f} s"
        )
    count = len(usable())
    if count >= ENOUGH:
        learner = learner_of(settings())
        found |= learner.first_estimates(usable(), model_of(settings()))
        cameras = () if "sensors" in fixed else unchecked_cameras(usable(), model_of(settings()).unit, learner.views)
        if cameras := () if preset_of(settings()).boxes else cameras:
            found["sensors"] = Finding(cameras, "")
            for net in (*_WIDE_NETS, 0.0):
                wide = settings(position_noise=max(net * one_foot(settings()), settings().position_noise))
                evidence = Evidence.of(sample, associate(sample, wide), model_of(wide))
                found["sensors"] = camera_errors(evidence, model_of(wide), final=not net)
        unlinked = found
        for bonus in learner.optimism:
            model = model_of(settings())
            evidence = Evidence.of(sample, associate(sample, settings(link_bonus=bonus)), model)
            # What only an earlier round found rests on links that are gone.
            found = unlinked | learner.estimates(evidence, model)
        found |= learner.last_estimates(evidence, model)
    result = settings()
    findings = found | {
        name: Finding(getattr(result, name), "as given, or as the format says" if name in kept else "from the degrees")
        for name in sorted(fixed)
    }
    return Calibration(result, {name: findings[name] for name in Settings.model_fields if name in findings}, count)
