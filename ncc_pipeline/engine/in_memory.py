"""Stitch fragments without a database. The result is the same as a stream's."""

import polars as pl

from ncc_pipeline.engine.association import advance
from ncc_pipeline.engine.cleaning import clean
from ncc_pipeline.engine.costs.custom import LinkCost
from ncc_pipeline.engine.reconstruction.smooth import reconstruct
from ncc_pipeline.engine.window import DECISIONS, Window
from ncc_pipeline.errors import NccError
from ncc_pipeline.fragments import Fragments
from ncc_pipeline.results import LINKS, TRAJECTORIES, Stitched
from ncc_pipeline.settings import Settings

_BATCH_SIZE = 20_000


def stitch(points: pl.DataFrame, settings: Settings | None = None, *, link_cost: LinkCost | None = None) -> Stitched:
    """Stitch a frame with one row per point: `fragment_id`, `timestamp` (seconds or datetimes), `x` and `y`.

    `length`, `width`, `direction` and `confidence` are used if present. `link_cost` receives a frame of
    candidate pairs, and returns their costs as an array or an expression.
    """
    settings = settings or Settings()
    return stitch_fragments(Fragments.from_points(points, boxes=settings.preset == "pixels"), settings, link_cost)


def stitch_fragments(fragments: Fragments, settings: Settings, link_cost: LinkCost | None = None) -> Stitched:
    if (repeated := fragments.table.filter(pl.col("fragment_id").is_duplicated())).height:
        raise NccError(f"the id {repeated['fragment_id'][0]!r} belongs to more than one fragment")
    usable, _ = clean(Fragments(fragments.table, fragments.points.copy()), settings)
    links = associate(fragments, settings, link_cost)
    included = links.select("fragment_id", "trajectory_id", "first_timestamp", link_confidence="confidence")
    members = usable.table.join(included.drop_nulls("trajectory_id"), on="fragment_id")
    result = reconstruct(usable.with_table(members), settings)
    chains = members.group_by("trajectory_id").agg(
        pl.col("first_timestamp").min(),
        pl.col("last_timestamp").max(),
        pl.col("length", "width").median(),
        fragments=pl.len(),
        least_confidence=pl.col("link_confidence").min(),
        provisional=False,
    )
    fits = result.pieces.group_by("trajectory_id").agg(
        points=(pl.col("stop") - pl.col("start")).sum(),
        residual=(pl.col("squares").sum() / pl.col("observations").sum()).sqrt(),
        fitted=pl.col("fitted").all(),
    )
    trajectories = chains.join(fits, on="trajectory_id").select(TRAJECTORIES.names()).cast(TRAJECTORIES)
    return Stitched(links.select(LINKS.names()), trajectories.sort("trajectory_id"), result.to_points())


def associate(fragments: Fragments, settings: Settings, link_cost: LinkCost | None = None) -> pl.DataFrame:
    """The final decision on each fragment, in stream order."""
    window, decisions = Window.empty(), [DECISIONS.to_frame()]
    for table in fragments.in_order().table.iter_slices(_BATCH_SIZE):
        result = advance(window, fragments.with_table(table), settings, link_cost)
        window = result.window
        decisions += [result.decisions, result.revisions]
    return pl.concat(decisions).unique("fragment_id", keep="last").sort("last_timestamp", "fragment_id")
