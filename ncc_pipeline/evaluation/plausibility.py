"""What can be said of trajectories without any labels."""

import polars as pl

from ncc_pipeline.engine.models.presets import model_of
from ncc_pipeline.results import Stitched
from ncc_pipeline.settings import Settings


def plausibility(result: Stitched, settings: Settings) -> dict[str, float]:
    if result.points.is_empty():
        return {}
    speed = (pl.col("vx") ** 2 + pl.col("vy") ** 2).sqrt()
    acceleration = pl.max_horizontal(pl.col("ax", "ay").abs())
    scores: dict[str, float] = result.points.select(
        median_speed=speed.median(),
        top_speed=speed.max(),
        acceleration_p99=acceleration.quantile(0.99),
        top_acceleration=acceleration.max(),
        filled_share=pl.col("filled").mean(),
    ).row(0, named=True)
    scores["unfitted_trajectories"] = result.trajectories.filter(~pl.col("fitted")).height
    return scores | model_of(settings).plausibility(result)
