"""Associate fragments that are all at hand."""

import math
import sys

import numpy as np
import polars as pl

from ncc_pipeline.engine.association.batches import advance
from ncc_pipeline.engine.association.custom_costs import LinkCost
from ncc_pipeline.engine.association.window import Window
from ncc_pipeline.engine.models.presets import model_of
from ncc_pipeline.fragments import Fragments
from ncc_pipeline.results import DECISIONS
from ncc_pipeline.settings import Settings

_BATCH_SIZE = 20_000


def associate(fragments: Fragments, settings: Settings, link_cost: LinkCost | None = None) -> pl.DataFrame:
    """The final decision on each fragment, in stream order. A horizon that the user did not set loses no link."""
    window, parts = Window.empty(model_of(settings)), [DECISIONS.to_frame()]
    scratch = np.empty(fragments.points.size)  # cleaning works in place, and fresh memory for each batch is slow
    for table in fragments.in_order().table.iter_slices(_BATCH_SIZE):
        result = advance(window, fragments.with_table(table).copied(scratch), settings, link_cost)
        window = result.window
        parts += [result.decisions, result.revisions]
    decisions = pl.concat(parts).unique("fragment_id", keep="last").sort("last_timestamp", "fragment_id")
    default = Settings(preset=settings.preset).max_fragment_duration
    if decisions["exceptions"].sum() and not (
        settings.horizon or settings.timeout or settings.max_fragment_duration != default
    ):
        unbounded = settings.model_copy(update={"horizon": math.inf, "max_live_fragments": sys.maxsize})
        return associate(fragments, unbounded, link_cost)
    return decisions
