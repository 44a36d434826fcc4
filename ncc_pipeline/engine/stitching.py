"""The whole engine on fragments in memory. The result is that of a stream whose horizon is long enough."""

import logging
import os
from concurrent.futures import ThreadPoolExecutor

import polars as pl

from ncc_pipeline.engine.association.custom_costs import LinkCost
from ncc_pipeline.engine.association.in_memory import associate
from ncc_pipeline.engine.calibration.checks import SAMPLE, misfits
from ncc_pipeline.engine.preparation.stages import prepare
from ncc_pipeline.engine.reconstruction.sampling import to_points
from ncc_pipeline.engine.reconstruction.trajectories import in_shares, reconstruct
from ncc_pipeline.engine.warm_up import compiling_ahead
from ncc_pipeline.errors import NccError
from ncc_pipeline.fragments import UNTRACKED, Fragments
from ncc_pipeline.results import LINKS, TRAJECTORIES, Stitched
from ncc_pipeline.settings import Settings, preset_of

log = logging.getLogger(__name__)


def tracked_fragments(points: pl.DataFrame, settings: Settings) -> Fragments:
    fragments = Fragments.from_points(points, boxes=preset_of(settings).boxes)
    untracked = pl.col("fragment_id").str.contains(UNTRACKED)
    if rows := fragments.table.filter(untracked).select((pl.col("stop") - pl.col("start")).sum()).item():
        log.warning("%d rows have an untracked detection's id, and were left out.", rows)
    return fragments.with_table(fragments.table.filter(~untracked))


def stitch_fragments(
    fragments: Fragments, settings: Settings, link_cost: LinkCost | None = None, *, calibrated: bool = False
) -> Stitched:
    if (repeated := fragments.table.filter(pl.col("fragment_id").is_duplicated())).height:
        raise NccError(f"the id {repeated['fragment_id'][0]!r} belongs to more than one fragment")
    with compiling_ahead(settings):
        usable, _ = prepare(fragments.copied(), settings)
        links = associate(fragments, settings, link_cost)
    if exceptions := links["exceptions"].sum():
        log.warning(
            "Links may have been lost to the horizon at %d fragments; lengthen it, or leave it unset.", exceptions
        )
    for misfit in misfits(
        fragments.with_table(fragments.in_order().table.tail(SAMPLE)), links, settings, calibrated=calibrated
    ):
        log.warning(misfit)
    included = links.select("fragment_id", "trajectory_id", "first_timestamp", link_confidence="confidence")
    members = usable.table.join(included.drop_nulls("trajectory_id"), on="fragment_id")

    def fit(share: pl.DataFrame) -> tuple[pl.DataFrame, pl.DataFrame]:
        pieces = reconstruct(usable.with_table(share).copied(), {}, settings)
        return pieces.table, to_points([pieces], settings)

    with ThreadPoolExecutor(os.cpu_count()) as pool:
        pieces, points = map(pl.concat, zip(*pool.map(fit, in_shares(members) or [members])))
    chains = members.group_by("trajectory_id").agg(
        pl.col("first_timestamp").min(),
        pl.col("last_timestamp").max(),
        pl.col("length", "width").median(),
        pl.col("object_class").drop_nulls().mode().min(),
        fragments=pl.len(),
        least_confidence=pl.col("link_confidence").min(),
        provisional=False,
    )
    fits = pieces.group_by("trajectory_id").agg(
        pl.col("points").sum(),
        pl.col("fitted").all(),
        residual=(pl.col("squares").sum() / pl.col("observations").sum()).sqrt(),
    )
    trajectories = chains.join(fits, on="trajectory_id").sort("trajectory_id")
    return Stitched(
        links.select(LINKS.names()),
        trajectories.select(TRAJECTORIES.names()).cast(TRAJECTORIES),
        points,
        trajectories.select("trajectory_id", "object_class").drop_nulls(),
    )
