"""What a stitching shows, in the form that estimators and checks of fit need."""

from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np
import polars as pl

from ncc_pipeline.engine.models.interface import Model, Summaries
from ncc_pipeline.engine.models.lines import MEDIAN_TO_SPREAD
from ncc_pipeline.engine.preparation.stages import prepare
from ncc_pipeline.fragments import Array, Fragments, T, first_at_least

ENOUGH = 20  # cases, for an estimate to replace a default

_CUTS = 4000
_CUT_SECONDS = 3.0  # on each side of a cut


class Finding(NamedTuple):
    value: Any
    basis: str  # what it rests on, and how sure it is


Findings = dict[str, Finding]


@dataclass(frozen=True)
class Evidence:
    """Row i of `fragments`, `summaries` and `decisions` is the same clean fragment, in stream order."""

    fragments: Fragments
    summaries: Summaries
    decisions: pl.DataFrame
    earlier: Array  # the two rows of each link
    later: Array

    @classmethod
    def of(cls, raw: Fragments, decisions: pl.DataFrame, model: Model) -> Self:
        usable, _ = prepare(raw.in_order().copied(), model.settings)
        table = usable.table.join(decisions, on="fragment_id", how="semi", maintain_order="left")
        rows = (
            table.select("fragment_id").join(decisions, on="fragment_id", maintain_order="left").with_row_index("row")
        )
        links = rows.join(
            rows.select(predecessor_id="fragment_id", earlier="row"), "predecessor_id", maintain_order="left"
        )
        earlier, later = links.select("earlier", "row").cast(pl.Int64).to_numpy().T
        return cls(usable.with_table(table), model.summarise(usable.with_table(table)), rows, earlier, later)

    @property
    def confidence(self) -> Array:
        return self.decisions["confidence"].to_numpy()[self.later]

    @property
    def gaps(self) -> Array:
        return np.asarray(self.summaries.outlines["first"][self.later] - self.summaries.outlines["last"][self.earlier])

    @property
    def originals(self) -> Array:
        """Whether each is in a trajectory, and no duplicate."""
        return (self.decisions["trajectory_id"].is_not_null() & self.decisions["duplicate_of"].is_null()).to_numpy()

    @property
    def seconds(self) -> float:
        """In which fragments end, without the lulls."""
        return max(1.0, float(np.minimum(np.diff(self.summaries.outlines["time"]), 60.0).sum()))

    def heads(self) -> tuple[Array, Array]:
        """The rows whose predecessor would be in the sample, and whether each has none."""
        outlines = self.summaries.outlines
        rows = np.flatnonzero(self.originals & (outlines["first"] > outlines["time"].min(initial=np.inf)))
        return rows, self.decisions["predecessor_id"].is_null().to_numpy()[rows]

    def tails(self) -> tuple[Array, Array]:
        """Likewise for successors."""
        outlines = self.summaries.outlines
        rows = np.flatnonzero(self.originals & (outlines["last"] < outlines["first"].max(initial=0.0) - 1.0))
        return rows, ~np.isin(rows, self.earlier)


def cut_in_two(fragments: Fragments, shortest: float, longest: float) -> tuple[Fragments, Fragments]:
    """True pairs for free: the stretches before and after a gap that is cut out of a fragment. Seeded."""
    random, times, (starts, stops) = np.random.default_rng(0), fragments.points[T], fragments.spans.T
    durations = times[stops - 1] - times[starts]
    weights = np.minimum(durations, 4 * longest)  # a car that is parked for an hour says the same again and again
    count = min(_CUTS, int(2 * weights.sum() / longest))
    rows = random.choice(len(starts), count, p=weights / weights.sum()) if count else np.zeros(0, np.int64)
    gap = random.uniform(shortest, longest, count)
    cut = times[starts[rows]] + random.random(count) * (durations[rows] - gap)
    bounds = (cut - _CUT_SECONDS, cut, cut + gap, cut + gap + _CUT_SECONDS)
    one, two, three, four = (first_at_least(times, starts[rows], stops[rows], bound) for bound in bounds)
    sound = (gap < durations[rows]) & (two - one >= 3) & (four - three >= 3)
    before, after = (
        fragments.with_table(fragments.table[rows].with_columns(start=start, stop=stop).filter(sound))
        for start, stop in ((one, two), (three, four))
    )
    return before, after


def spread(values: Array) -> float:
    """About zero, and robust."""
    return float(MEDIAN_TO_SPREAD * np.median(np.abs(values)))


def rounded(value: float) -> float:
    return float(f"{value:.3g}")


def measured(value: float, count: int, cases: str) -> Finding:
    """A robust spread or median, whose relative error is about 1.2 over the root of the count."""
    return Finding(rounded(value), f"from {count:,} {cases}, within about {max(1.2 / count**0.5, 0.01):.0%}")


def size_findings(evidence: Evidence) -> Findings:
    lengths = evidence.summaries.outlines["log_length"]
    same = lengths[evidence.earlier] - lengths[evidence.later]
    same, known = same[np.isfinite(same)], lengths[np.isfinite(lengths)]
    if len(same) < ENOUGH:
        return {}
    error = max(spread(same), 0.02)
    variety = max(float(np.std(known)) * 2**0.5 * 0.75, error)  # Student's scale is below the standard deviation
    return {
        "size_error": measured(error, len(same), "links"),
        "size_variety": measured(variety, len(known), "fragments"),
    }
