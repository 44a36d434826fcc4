"""Stitch fragments without a database. The result is that of a stream whose horizon is long enough."""

import logging
import math
import sys

import numpy as np
import polars as pl

from ncc_pipeline.engine.association import advance
from ncc_pipeline.engine.calibration.fit import SAMPLE, misfits
from ncc_pipeline.engine.cleaning import clean
from ncc_pipeline.engine.custom_costs import LinkCost
from ncc_pipeline.engine.maps import map_for
from ncc_pipeline.engine.models import model_of
from ncc_pipeline.engine.reconstruction.sampling import to_points
from ncc_pipeline.engine.warm_up import compiling_ahead
from ncc_pipeline.engine.window import Window
from ncc_pipeline.errors import NccError
from ncc_pipeline.fragments import UNTRACKED, Fragments
from ncc_pipeline.results import DECISIONS, LINKS, TRAJECTORIES, Stitched
from ncc_pipeline.settings import Settings, given, preset_of

_BATCH_SIZE = 20_000

log = logging.getLogger(__name__)


def stitch(points: pl.DataFrame, settings: Settings | None = None, *, link_cost: LinkCost | None = None) -> Stitched:
    """Stitch a frame with one row per point: `fragment_id`, `timestamp` (seconds or datetimes), `x` and `y`.

    `longitude` and `latitude` may stand for x and y. `length`, `width`, `direction`, `confidence`,
    `object_class` and `sensor` are used if present. `link_cost` receives a frame of candidate pairs, and
    returns their costs as an array or an expression.
    """
    settings = settings or Settings()
    fragments = tracked_fragments(points, settings)
    return stitch_fragments(fragments, on_the_map(settings, fragments), link_cost)


def tracked_fragments(points: pl.DataFrame, settings: Settings) -> Fragments:
    fragments = Fragments.from_points(points, boxes=preset_of(settings).boxes)
    untracked = pl.col("fragment_id").str.contains(UNTRACKED)
    if rows := fragments.table.filter(untracked).select((pl.col("stop") - pl.col("start")).sum()).item():
        log.warning("%d rows have an untracked detection's id, and were left out.", rows)
    return fragments.with_table(fragments.table.filter(~untracked))


def on_the_map(settings: Settings, fragments: Fragments) -> Settings:
    """Fragments in degrees bring their own map, and with it the plane and metres."""
    crs = None if settings.crs else map_for(fragments)
    return Settings(**given(settings) | {"crs": crs}) if crs else settings


def stitch_fragments(fragments: Fragments, settings: Settings, link_cost: LinkCost | None = None) -> Stitched:
    if (repeated := fragments.table.filter(pl.col("fragment_id").is_duplicated())).height:
        raise NccError(f"the id {repeated['fragment_id'][0]!r} belongs to more than one fragment")
    with compiling_ahead(settings):
        usable, _ = clean(fragments.copied(), settings)
        links = associate(fragments, settings, link_cost)
    if exceptions := links["exceptions"].sum():
        log.warning(
            "Links may have been lost to the horizon at %d fragments; lengthen it, or leave it unset.", exceptions
        )
    for misfit in misfits(fragments.with_table(fragments.in_order().table.tail(SAMPLE)), links, settings):
        log.warning(misfit)
    included = links.select("fragment_id", "trajectory_id", "first_timestamp", link_confidence="confidence")
    members = usable.table.join(included.drop_nulls("trajectory_id"), on="fragment_id")
    pieces = model_of(settings).reconstruct(usable.with_table(members), {})
    chains = members.group_by("trajectory_id").agg(
        pl.col("first_timestamp").min(),
        pl.col("last_timestamp").max(),
        pl.col("length", "width").median(),
        pl.col("object_class").drop_nulls().mode().min(),
        fragments=pl.len(),
        least_confidence=pl.col("link_confidence").min(),
        provisional=False,
    )
    fits = pieces.table.group_by("trajectory_id").agg(
        pl.col("points").sum(),
        pl.col("fitted").all(),
        residual=(pl.col("squares").sum() / pl.col("observations").sum()).sqrt(),
    )
    trajectories = chains.join(fits, on="trajectory_id").sort("trajectory_id")
    return Stitched(
        links.select(LINKS.names()),
        trajectories.select(TRAJECTORIES.names()).cast(TRAJECTORIES),
        to_points([pieces], settings),
        trajectories.select("trajectory_id", "object_class").drop_nulls(),
    )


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
