"""The stages of preparation, in order. Everything that reads stored fragments goes through here."""

import polars as pl

from ncc_pipeline.engine.preparation.cameras import corrected
from ncc_pipeline.engine.preparation.cleaning import clean
from ncc_pipeline.engine.preparation.projection import projected
from ncc_pipeline.fragments import Fragments
from ncc_pipeline.settings import Settings


def prepare(fragments: Fragments, settings: Settings) -> tuple[Fragments, pl.DataFrame]:
    """The usable fragments, and the table of the rejected ones. The points are changed in place.

    What a stage makes of a fragment depends on that fragment and the settings alone, so it is the same in any batch.
    It may move the table's `start` and `stop`, but keeps the rows' order, and `fragment_id` and `last_timestamp`, which
    order the stream. No fragment may vanish: one that a stage leaves unusable is rejected, with a `note`.
    """
    usable, rejected = clean(projected(fragments, settings), settings)
    return corrected(usable, settings), rejected
