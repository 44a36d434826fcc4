"""Score a stream's stored results."""

from dataclasses import replace
from pathlib import Path

import polars as pl

from ncc_pipeline.engine.models.presets import model_of
from ncc_pipeline.engine.preparation.projection import projected
from ncc_pipeline.errors import NccError
from ncc_pipeline.evaluation.links import score_confidence, score_links
from ncc_pipeline.evaluation.plausibility import plausibility
from ncc_pipeline.evaluation.positions import correctly_linked, identity_scores, position_errors
from ncc_pipeline.formats.reading import ReadOptions, open_source
from ncc_pipeline.results import Stitched
from ncc_pipeline.settings import Settings
from ncc_pipeline.store import streams
from ncc_pipeline.store.database import Database, snapshot
from ncc_pipeline.store.results import stored_results
from ncc_pipeline.store.results.stored_results import ALWAYS, Period


def read_results(database: Database, name: str, period: Period = ALWAYS) -> tuple[Stitched, Settings]:
    """All of the period at once, in memory."""
    with snapshot(database) as connection:
        stream = streams.get(connection, name)
        links = pl.concat(stored_results.links(connection, stream, period))
        pages = list(stored_results.whole_trajectories(connection, stream, period))
    points = pl.concat(page.points for page in pages).filter(pl.col("timestamp").is_between(*period))
    trajectories, classes = (pl.concat(getattr(page, part) for page in pages) for part in ("trajectories", "classes"))
    return Stitched(links, trajectories, points, classes), stream.settings


def read_truth(path: Path, options: ReadOptions, settings: Settings, period: Period = ALWAYS) -> pl.DataFrame:
    """A file in any format that fragments come in, with an object for each id."""
    source = open_source(path, options)
    source.layout = replace(source.layout, splits_ids=False)
    parts = [projected(part, settings).to_points() for part in source.fragments(settings)]
    if not parts:
        raise NccError(f"{path} holds no positions")
    return pl.concat(parts).rename({"fragment_id": "object_id"}).filter(pl.col("timestamp").is_between(*period))


def evaluate(
    result: Stitched, settings: Settings, labels: pl.DataFrame | None, truth: pl.DataFrame | None
) -> dict[str, float]:
    if result.trajectories.is_empty():
        raise NccError("there are no trajectories to score; `ncc run` makes them")
    scores: dict[str, float] = {}
    if labels is not None:
        scores |= score_links(result.links, labels) | score_confidence(result.links, labels)
    if labels is not None and truth is not None:
        scores |= position_errors(result.points, truth, correctly_linked(result.links, labels))
    if truth is not None:
        scores |= identity_scores(result.points, truth, model_of(settings).matching_distance(result))
    return scores | {"trajectories": result.trajectories.height} | plausibility(result, settings)
