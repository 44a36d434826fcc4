"""HOTA of MOTChallenge text, by TrackEval."""

import contextlib
import io
import shutil
import tempfile
from collections.abc import Mapping
from pathlib import Path

import trackeval

COMBINED = "COMBINED_SEQ"


def hota(tracks: Mapping[Path, Path], *, preprocess: bool = True) -> dict[str, float]:
    """`tracks` maps each sequence's folder, with its gt.txt and seqinfo.ini, to the file to score."""
    with tempfile.TemporaryDirectory() as name, contextlib.redirect_stdout(io.StringIO()):
        folder = Path(name)
        (folder / "trackers/ncc/data").mkdir(parents=True)
        for sequence, path in tracks.items():
            (folder / "gt" / sequence.name / "gt").mkdir(parents=True)
            shutil.copy(sequence / "gt.txt", folder / "gt" / sequence.name / "gt")
            shutil.copy(sequence / "seqinfo.ini", folder / "gt" / sequence.name)
            shutil.copy(path, folder / "trackers/ncc/data" / f"{sequence.name}.txt")
        dataset = trackeval.datasets.MotChallenge2DBox(
            {
                "GT_FOLDER": str(folder / "gt"),
                "TRACKERS_FOLDER": str(folder / "trackers"),
                "SKIP_SPLIT_FOL": True,
                "DO_PREPROC": preprocess,
                "SEQ_INFO": {sequence.name: None for sequence in tracks},
            }
        )
        quiet = dict.fromkeys(("PLOT_CURVES", "OUTPUT_SUMMARY", "OUTPUT_DETAILED", "PRINT_RESULTS"), False)
        results, _ = trackeval.Evaluator({**quiet, "LOG_ON_ERROR": None}).evaluate(
            [dataset], [trackeval.metrics.HOTA()]
        )
    scores = results["MotChallenge2DBox"]["ncc"]
    return {sequence: 100 * float(score["pedestrian"]["HOTA"]["HOTA"].mean()) for sequence, score in scores.items()}
