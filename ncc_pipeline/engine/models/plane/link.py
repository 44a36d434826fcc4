"""The cost of "the same object" against "one left and another came"."""

import numpy as np

from ncc_pipeline.engine.models.interface import HEAD, LINK, TAIL, Summaries
from ncc_pipeline.engine.models.lines import NO_CLASS, class_code, place, places_at, student, turn_to_x, velocity
from ncc_pipeline.engine.models.pairs import Pairs
from ncc_pipeline.engine.models.plane import gates, hideouts, motion
from ncc_pipeline.engine.models.plane.summary import OFFSET
from ncc_pipeline.fragments import Array
from ncc_pipeline.settings import Settings

DUPLICATE_BELOW = -3.0  # joining a duplicate is for good, so it takes more evidence than a link

_LEAST_OVERLAP = 0.5  # seconds; in less, the ends say more than the shared stretch
_OVERLAP_SAMPLES = 5
_OVERLAP_SECONDS = 2.0  # that an overlap lasts
_COMPANIONS = 0.015  # the density of new walkers and cyclists right beside another, as people go in groups
_ON_FOOT = 2.0  # metres of length
_SHORT_GAPS, _LONG_GAPS = 0.2, 0.04  # the shares that may be far shorter, or longer, than the typical
_ROOM = 0.7  # of their size: the nearest that two objects come
_WANDER = 0.12  # of its size: how far two trackers disagree about an object's middle
_MOVING_SECONDS, _WAITING_SECONDS = 6.0, 12.0  # an object that is hidden for longer may have stood for the rest
_ASTRAY = 15.0  # metres after which a prediction may have left the road
_WILD_SIZES = 0.05


class Pricing:
    """Of pairs among these summaries. Metres and seconds."""

    def __init__(self, summaries: Summaries, settings: Settings, unit: float) -> None:
        self.summaries, self.settings, self.unit = summaries, settings, unit
        self.noise = settings.position_noise / unit
        self.heads, self.tails = np.array(summaries.ends[:, HEAD]), np.array(summaries.ends[:, TAIL])
        self.head_states, self.tail_states = (
            (place(end), velocity(end), end["t"].copy()) for end in (self.heads, self.tails)
        )
        self.circles = np.array(summaries.outlines["middle"]), np.array(summaries.outlines["radius"])
        self.going_in = hideouts.nearness(self.tails, [each.into for each in settings.hideouts], unit)
        self.coming_out = hideouts.nearness(self.heads, [each.out_of for each in settings.hideouts], unit)
        self.hiding, self.emerging = (each.sum(axis=0) > 0 for each in (self.going_in, self.coming_out))
        learned = {class_code(each.object_class): each for each in settings.motions}
        known = learned or {class_code(name): motion.ON_FOOT for name in motion.WALKERS}
        motions = [known.get(NO_CLASS, motion.ANYTHING), *known.values()]
        self.spreads = np.stack([motion.as_array(each) for each in motions], axis=-1)  # [spread, parameter, kind]
        self.scale = 1.0 if learned else settings.acceleration_noise / unit
        self.kinds, self.shares = np.zeros(len(self.heads), np.int64), np.full(len(self.heads), 0.5)
        for kind, (code, each) in enumerate(known.items(), 1):
            self.kinds[summaries.outlines["class"] == code] = kind
            self.shares[(summaries.outlines["class"] == code) & bool(learned)] = each.share

    def __call__(self, pairs: Pairs) -> list[tuple[Pairs, Array]]:
        across_a_gap = (pairs.inner == LINK) & (pairs.gap >= -_LEAST_OVERLAP)
        return [self._gaps(*self._within_reach(pairs.where(across_a_gap))), self._overlaps(pairs.where(~across_a_gap))]

    def _states(self, pairs: Pairs) -> list[list[Array]]:
        """Place, velocity and time: at the earlier one's tail, and at the later one's head."""
        return [
            [np.take(column, rows) for column in states]
            for states, rows in ((self.tail_states, pairs.earlier), (self.head_states, pairs.later))
        ]

    def _at_hideouts(self, pairs: Pairs) -> Array:
        return np.asarray(self.hiding[pairs.earlier] & self.emerging[pairs.later])

    def _within_reach(self, pairs: Pairs) -> tuple[Pairs, Array]:
        """A cheap bound on where any object can get to. Also returns which of those pairs need no wait."""
        (start, before, left), (stop, after, came) = self._states(pairs)
        way, mean, elapsed = stop - start, (before + after) / 2, came - left
        moving = np.minimum(elapsed, _MOVING_SECONDS)
        slack = 1.0 + 8 * self.noise + moving * (1.5 + 0.25 * np.abs(mean) + 0.6 * np.abs(after - before))
        without_a_wait = np.abs(way - elapsed * mean) < slack
        near = without_a_wait | (np.abs(way - moving * mean) < slack)
        bridged = np.abs(way - (elapsed - np.maximum(pairs.gap, 0)) * mean)
        if self.settings.hideouts:
            near |= self._at_hideouts(pairs)
            bridged = np.minimum(bridged, np.abs(way))
        near &= bridged <= self.settings.max_gap_distance / self.unit
        return pairs.where(near), (without_a_wait | (elapsed <= _MOVING_SECONDS))[near]

    def _gaps(self, pairs: Pairs, without_a_wait: Array) -> tuple[Pairs, Array]:
        (start, _, left), (stop, _, came) = self._states(pairs)
        elapsed, odds = came - left, self.tails["odds"][pairs.earlier] + self.heads["odds"][pairs.later]
        along, across = np.full((2, len(odds)), -np.inf)
        along[without_a_wait], across[without_a_wait] = self._either_class(pairs.where(without_a_wait), None)
        if len(long := np.flatnonzero(elapsed > _MOVING_SECONDS)):
            excess = (elapsed[long] - _MOVING_SECONDS) ** 2
            waiting = self._either_class(pairs.where(elapsed > _MOVING_SECONDS), np.full(len(long), _MOVING_SECONDS))
            chance = 0.7 * excess / (excess + _WAITING_SECONDS**2) + 1e-9
            joint = motion.mixed(
                np.log1p(-chance) + along[long] + across[long], np.log(chance) + waiting[0] + waiting[1]
            )
            across[long] = np.maximum(across[long], waiting[1])
            along[long] = joint - across[long]
        timing = odds - np.log(gap_density(np.maximum(pairs.gap, 0), self.settings))
        timing[pairs.gap < 0] = self._together(pairs.where(pairs.gap < 0))
        # The densities spread over ground that no object takes. So turning up in the traffic says more than they show.
        across += self.settings.confinement * np.minimum(np.abs(stop - start) / _ASTRAY, 1.0)
        if self.settings.hideouts:
            hidden = self._at_hideouts(pairs) & (pairs.gap > 1.0)
            along[hidden] = motion.mixed(
                along[hidden], self._hiding(pairs.where(hidden)) + (timing - odds - across)[hidden]
            )
        return pairs, np.array([timing, -along, -across, -self._likeness(pairs)])

    def _hiding(self, pairs: Pairs) -> Array:
        """The log density of the later one's start and its time, if the earlier has waited in a hideout."""
        density = np.zeros(len(pairs.gap))
        for hideout, going, coming in zip(self.settings.hideouts, self.going_in, self.coming_out):
            scale = hideout.into.weight / gates.volume(hideout.out_of, self.unit)
            density += scale * going[pairs.earlier] * coming[pairs.later]
        return np.asarray(np.log(density * hideouts.wait_density(pairs.gap) + 1e-300))

    def _either_class(self, pairs: Pairs, elapsed: Array | None) -> Array:
        """Log densities along and across. Where the two classes differ, either may be the true one."""
        tails, heads = np.take(self.tails, pairs.earlier), np.take(self.heads, pairs.later)
        misses = motion.misses_of(tails, heads, (OFFSET * self.noise) ** 2, elapsed)

        def under(kinds: Array, some: motion.Misses) -> Array:
            speed, turn, along, across = (
                motion.log_density(some, which, np.take(spread, kinds, axis=1), self.scale)
                for which, spread in enumerate(self.spreads)
            )
            return motion.or_swerving(some, speed + along, turn + across)

        first, second = self.kinds[pairs.earlier], self.kinds[pairs.later]
        densities, differ = under(first, misses), np.flatnonzero(first != second)
        other = under(second[differ], misses.take(differ))
        better = other.sum(axis=0) > densities[:, differ].sum(axis=0)
        densities[:, differ[better]] = other[:, better]
        return densities

    def _overlaps(self, pairs: Pairs) -> tuple[Pairs, Array]:
        """Two fragments seen at once are one object if they stay closer than two can."""
        outlines, (middles, radii) = self.summaries.outlines, self.circles
        reach = radii[pairs.earlier] + radii[pairs.later] + 5.0 + 5 * self.noise
        pairs = pairs.where(np.abs(middles[pairs.earlier] - middles[pairs.later]) < reach)
        pairs = pairs.where(np.abs(self._apart(pairs, 0.5)[0]) < 5.0 + 5 * self.noise)
        shares = (np.arange(_OVERLAP_SAMPLES) + 0.5) / _OVERLAP_SAMPLES
        apart, path = np.array([self._apart(pairs, share) for share in shares]).transpose(1, 0, 2)
        heading = path[-1] - path[0] + self.tails["bearing"][pairs.earlier] + self.heads["bearing"][pairs.later]
        apart = apart * turn_to_x(heading)
        along, across = (np.sqrt(sum(each**2 for each in part) / _OVERLAP_SAMPLES) for part in (apart.real, apart.imag))
        bulk = (outlines["bulk"][pairs.earlier] + outlines["bulk"][pairs.later]) / 2
        own = np.maximum(outlines["noise"][pairs.earlier], outlines["noise"][pairs.later])
        noise = np.clip(2 * own, 0.3 * self.noise, self.noise)
        variances = [2 * noise**2 + (_WANDER * size) ** 2 for size in (bulk.real, bulk.imag)]
        seconds = np.maximum(np.minimum(-pairs.gap, (outlines["last"] - outlines["first"])[pairs.later]), 0.1)
        drift_variance = 0.05 + 3 * noise**2 / seconds**2
        drift = (apart[-1] - apart[0]) / (seconds * (shares[-1] - shares[0]))
        costs = [
            self._together(pairs),
            -student(along, variances[0], 6.0) - student(drift.real, drift_variance, 4.0),
            -student(across, variances[1], 6.0) - student(drift.imag, drift_variance, 4.0),
            -self._likeness(pairs),
        ]
        room = [np.maximum(_ROOM * size, 2 * noise) for size in (bulk.real, bulk.imag)]
        close = (along / room[0]) ** 2 + (across / room[1]) ** 2 < 1
        agree = along**2 / variances[0] + across**2 / variances[1] < 12
        return pairs.where(close & agree), np.array(costs)[:, close & agree]

    def _together(self, pairs: Pairs) -> Array:
        """The cost of being seen twice at once, against that of a second object."""
        bulk = self.summaries.outlines["bulk"].real
        walking = np.maximum(bulk[pairs.earlier], bulk[pairs.later]) < _ON_FOOT
        others = np.exp(-self.settings.birth_cost) + _COMPANIONS * walking
        # An overlap is one way for a track to break, so it is rare where tracks seldom break at all.
        breaking = np.where(pairs.inner == LINK, 1 - self.settings.exit_share, 1.0)
        return np.asarray(np.log(others * _OVERLAP_SECONDS / (breaking * self.settings.overlap_share)))

    def _apart(self, pairs: Pairs, share: float) -> tuple[Array, Array]:
        """The way from the earlier to the later, and the earlier's place, this far through their shared time."""
        first, last = self.summaries.outlines["first"], self.summaries.outlines["last"]
        start, stop = (
            np.maximum(first[pairs.earlier], first[pairs.later]),
            np.minimum(last[pairs.earlier], last[pairs.later]),
        )
        one, other = (places_at(self.summaries, rows, start + share * (stop - start)) for rows in pairs[:2])
        return other - one, one

    def _likeness(self, pairs: Pairs) -> Array:
        """The log ratio that classes and lengths give."""
        settings, outlines = self.settings, self.summaries.outlines
        one, other = outlines["class"][pairs.earlier], outlines["class"][pairs.later]
        classes = (
            settings.class_confusion + (one == other) * (1 - settings.class_confusion) / self.shares[pairs.earlier]
        )
        ratio = outlines["log_length"][pairs.earlier] - outlines["log_length"][pairs.later]
        alike = np.exp(student(ratio, settings.size_error**2, 5.0) - student(ratio, settings.size_variety**2, 5.0))
        sizes = np.where(np.isnan(ratio), 1.0, _WILD_SIZES + (1 - _WILD_SIZES) * alike)
        return np.asarray(np.log(np.where((one == NO_CLASS) | (other == NO_CLASS), 1.0, classes) * sizes))


def gap_density(seconds: Array, settings: Settings) -> Array:
    """Log-logistic about the typical gap, but for a share that may be anything."""
    scaled, tail = np.maximum(seconds, 0.01) / settings.typical_gap, settings.gap_tail
    usual = tail * scaled ** (tail - 1) / (1 + scaled**tail) ** 2
    odd = _SHORT_GAPS * np.exp(-2 * scaled) * 2 + _LONG_GAPS / (1 + scaled) ** 2
    return np.asarray(((1 - _SHORT_GAPS - _LONG_GAPS) * usual + odd) / settings.typical_gap)
