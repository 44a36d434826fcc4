"""Write results in the format that a file's suffix names. The file appears whole or not at all."""

import gzip
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO

import polars as pl

from ncc_pipeline.errors import NccError
from ncc_pipeline.formats import i24, mot
from ncc_pipeline.formats.values import spreadsheet_safe
from ncc_pipeline.results import Stitched

_TABLES = (".csv", ".tsv", ".parquet")
_JSON = (".json", ".jsonl", ".ndjson")
_MOT = ".txt"


def format_of(path: Path) -> str:
    suffix = Path(path.name.lower().removesuffix(".gz")).suffix
    if suffix not in (known := (*_TABLES, *_JSON, _MOT)):
        raise NccError(f"cannot tell a format from the name {path.name!r}; end it in one of {', '.join(known)}")
    return suffix


def is_table(path: Path) -> bool:
    """The other formats hold whole trajectories with their points."""
    return format_of(path) in _TABLES


def write_frames(frames: Iterable[pl.DataFrame], path: Path) -> None:
    """There must be at least one frame, for the columns."""
    suffix = format_of(path)
    if suffix == _MOT:
        raise NccError("MOTChallenge text holds points, not links; choose another suffix")
    with creating(path) as file:
        if suffix in _JSON:
            rows = (row for frame in frames for row in frame.write_ndjson().split("\n")[:-1])
            i24.write_documents(rows, file, lines=suffix != ".json")
        elif suffix == ".parquet":
            with tempfile.TemporaryDirectory(prefix="ncc-") as folder:
                parts: list[Path] = []
                for frame in frames:
                    parts.append(Path(folder) / f"{len(parts)}.arrow")
                    frame.write_ipc(parts[-1], compression="lz4")
                pl.scan_ipc(parts).sink_parquet(file)
        else:
            for number, frame in enumerate(frames):
                separator = "," if suffix == ".csv" else "\t"
                file.write(spreadsheet_safe(frame).write_csv(include_header=not number, separator=separator).encode())


def write_trajectories(results: Iterable[Stitched], path: Path, sample_rate: float | None) -> None:
    """With their points. The results must come in order of their start."""
    suffix = format_of(path)
    if suffix in _TABLES:
        write_frames((result.points for result in results), path)
        return
    with creating(path) as file:
        if suffix == _MOT:
            mot.write(results, file, sample_rate)
        else:
            i24.write(results, file, lines=suffix != ".json")


@contextmanager
def creating(path: Path) -> Iterator[IO[bytes]]:
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=path.parent, prefix=".ncc-") as folder:
            draft = Path(folder) / path.name
            with gzip.open(draft, "wb", 6) if path.suffix.lower() == ".gz" else draft.open("wb") as file:
                yield file  # type: ignore[misc]
            draft.replace(path)
    except OSError as error:
        raise NccError(f"cannot write {path}: {error.strerror or error}") from None
