"""The paper's experiment, or a roundabout, through the database."""

import polars as pl

from ncc_pipeline.analysis.scoring import read_results
from ncc_pipeline.engine.calibration.loop import calibrate_fragments
from ncc_pipeline.errors import NccError
from ncc_pipeline.evaluation.links import score_links
from ncc_pipeline.evaluation.roundabout_simulator import simulate_roundabout
from ncc_pipeline.evaluation.scenes import simulate
from ncc_pipeline.fragments import Fragments
from ncc_pipeline.operations.administration import stream_names
from ncc_pipeline.operations.defining import create_stream
from ncc_pipeline.pipeline.jobs import run
from ncc_pipeline.pipeline.loading import load
from ncc_pipeline.pipeline.progress import Progress
from ncc_pipeline.settings import Settings
from ncc_pipeline.store.database import Database

_SHORT_HORIZON = Settings(max_gap=5, max_fragment_duration=20)  # so that the graph levels off, as in the paper
_BATCH_SIZE = 50  # small, so that the report has a curve to draw


def run_demo(database: Database, name: str, seed: int, progress: Progress) -> tuple[str, dict[str, dict[str, float]]]:
    """The stream's name, and the scores in each column of Table I."""
    stream = "demo" + "-roundabout" * (name == "roundabout") + f"-{seed}" * bool(seed)
    scene = simulate_roundabout(seed=seed) if name == "roundabout" else simulate(seed=seed)
    if stream not in stream_names(database):
        settings = _SHORT_HORIZON
        if name == "roundabout":
            settings = calibrate_fragments(Fragments.from_points(scene.points), {"preset": "plane"}).settings
        create_stream(database, stream, settings)
    if load(database, scene.points, stream, progress=progress).conflicts:
        raise NccError(f"stream {stream!r} holds other fragments than the demo's; choose another --seed")
    run(database, stream, final=True, batch_size=_BATCH_SIZE, progress=progress)
    links = read_results(database, stream)[0].links
    tracks = {"Ground truth": "object_id", "Fragments": "fragment_id", "After online NCC": "trajectory_id"}
    known = links.join(scene.labels, on="fragment_id")
    return stream, {
        title: score_links(known.select("fragment_id", "last_timestamp", trajectory_id=pl.col(track)), scene.labels)
        for title, track in tracks.items()
    }
