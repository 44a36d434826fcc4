"""Sets of videos with ground truth, and their HOTA by TrackEval."""

import tempfile
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np

from benchmarks.mot import COMBINED, hota
from ncc_pipeline.formats.reading import ReadOptions
from ncc_pipeline.formats.writing import write_trajectories
from ncc_pipeline.operations.files import open_all, stitch_sources

_FILLED_FRAMES = 30


@dataclass(frozen=True)
class VideoSet:
    folder: Path

    @property
    def name(self) -> str:
        return self.folder.name

    @cached_property
    def sequences(self) -> list[Path]:
        return sorted(path.parent for path in self.folder.glob("*/tracks.txt"))

    def score(self, write: Callable[[Path, Path], None]) -> float:
        """`write` makes the file to score from a sequence's tracks."""
        with tempfile.TemporaryDirectory() as folder:
            outputs = {sequence: Path(folder) / f"{sequence.name}.txt" for sequence in self.sequences}
            for sequence, output in outputs.items():
                write(sequence / "tracks.txt", output)
            return hota(outputs, preprocess=not (self.folder / "NO_PREPROC").exists())[COMBINED]


def video_sets(data: Path) -> list[VideoSet]:
    return [VideoSet(folder) for folder in (data / "scenes/mot17", *sorted(data.glob("video/*"))) if folder.is_dir()]


def unchanged(tracks: Path, output: Path) -> None:
    output.write_bytes(tracks.read_bytes())


def filled(tracks: Path, output: Path) -> None:
    """The baseline: straight lines over short holes."""
    rows, parts = np.loadtxt(tracks, delimiter=",", ndmin=2), []
    for track in np.unique(rows[:, 1]):
        own = rows[rows[:, 1] == track]
        own = own[np.argsort(own[:, 0])]
        frames = np.arange(own[0, 0], own[-1, 0] + 1)
        holes = np.diff(own[:, 0], append=own[-1, 0] + 1)[np.searchsorted(own[:, 0], frames, side="right") - 1]
        frames = frames[(holes <= _FILLED_FRAMES) | np.isin(frames, own[:, 0])]
        parts.append(np.column_stack([np.interp(frames, own[:, 0], column) for column in own.T]))
    np.savetxt(output, np.concatenate(parts), "%.10g", ",")


def stitched(*, calibrate: bool, **settings: object) -> Callable[[Path, Path], None]:
    def write(tracks: Path, output: Path) -> None:
        done = stitch_sources(open_all(tracks, ReadOptions(), settings), settings, calibrate=calibrate)
        write_trajectories([done.result], output, done.settings.sample_rate)

    return write
