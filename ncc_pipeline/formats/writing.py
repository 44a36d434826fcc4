"""Write results in the format that a file's suffix names. The file appears whole or not at all."""

import gzip
import itertools
import json
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

import polars as pl

from ncc_pipeline.errors import NccError
from ncc_pipeline.formats.cells.values import spreadsheet_safe
from ncc_pipeline.formats.standards import geo, i24, mot
from ncc_pipeline.results import Stitched

_DELIMITED = (".csv", ".tsv")
_TABLES = (*_DELIMITED, ".parquet")
_JSON = (".json", ".jsonl", ".ndjson")
_MOT, _KITTI = ".txt", ".kitti"
_GEOJSON, _GEOPARQUET = ".geojson", ".geoparquet"


def format_of(path: Path) -> str:
    suffix = Path(path.name.lower().removesuffix(".gz").replace(".kitti.txt", _KITTI)).suffix
    if suffix not in (known := (*_TABLES, *_JSON, _GEOJSON, _GEOPARQUET, _MOT, _KITTI)):
        raise NccError(f"cannot tell a format from the name {path.name!r}; end it in one of {', '.join(known)}")
    return suffix


def is_table(path: Path) -> bool:
    """The other formats hold whole trajectories with their points."""
    return format_of(path) in _TABLES


def is_delimited(path: Path) -> bool:
    return format_of(path) in _DELIMITED


def is_json(path: Path) -> bool:
    return format_of(path) in _JSON


def check_names(points: Path | None, *tables: Path | None) -> None:
    """Before any work is done."""
    if points:
        format_of(points)
    for path in filter(None, tables):
        if (suffix := format_of(path)) not in (*_TABLES, *_JSON):
            raise NccError(f"a {suffix} file holds points, not links or rows; choose another suffix")


def holds_one_video(path: Path) -> bool:
    return format_of(path) in (_MOT, _KITTI)


def write_frames(frames: Iterable[pl.DataFrame], path: Path, *, guarded: bool = False) -> None:
    """There must be at least one frame, for the columns. Their text may be `guarded` against spreadsheets already."""
    check_names(None, path)
    suffix = format_of(path)
    with creating(path) as file:
        if suffix in _JSON:
            texts = (frame.with_columns(pl.col(pl.Binary).bin.encode("hex")).write_ndjson() for frame in frames)
            rows = (row for text in texts for row in text.split("\n")[:-1])
            i24.write_documents(rows, file, lines=suffix != ".json")
        elif suffix == ".parquet":
            _write_parquet(frames, file)
        else:
            for number, frame in enumerate(frames):
                separator = "," if suffix == ".csv" else "\t"
                cells = frame if guarded else spreadsheet_safe(frame)
                file.write(cells.write_csv(include_header=not number, separator=separator).encode())


def write_records(records: Iterable[dict[str, Any]], path: Path) -> None:
    with creating(path) as file:
        i24.write_documents(map(json.dumps, records), file, lines=format_of(path) != ".json")


def _write_parquet(frames: Iterable[pl.DataFrame], file: IO[bytes], metadata: dict[str, str] | None = None) -> None:
    frames = iter(frames)
    if len(first := list(itertools.islice(frames, 2))) == 1:
        first[0].write_parquet(file, metadata=metadata)
        return
    with tempfile.TemporaryDirectory(prefix="ncc-") as folder:
        parts: list[Path] = []
        for frame in itertools.chain(first, frames):
            parts.append(Path(folder) / f"{len(parts)}.arrow")
            frame.write_ipc(parts[-1], compression="lz4")
        pl.scan_ipc(parts).sink_parquet(file, metadata=metadata)


def write_trajectories(
    results: Iterable[Stitched],
    path: Path,
    sample_rate: float | None,
    *,
    as_lines: bool = False,
    kitti: bool = False,
    given: mot.Given | None = None,
) -> None:
    """With their points. The results must come in order of their start. With `kitti`, a .txt file is KITTI's text."""
    suffix, (results, ahead) = format_of(path), itertools.tee(results)
    if suffix == ".parquet" and "longitude" in next(ahead).points:
        suffix = _GEOPARQUET
    del ahead  # or it would keep every page
    if suffix in _TABLES:
        write_frames((result.points.drop("confidence", strict=False) for result in results), path)
        return
    with creating(path) as file:
        if suffix in (_MOT, _KITTI):
            (mot.write_kitti if kitti or suffix == _KITTI else mot.write)(results, file, sample_rate, given)
        elif suffix == _GEOJSON:
            geo.write_geojson(results, file, points=not as_lines)
        elif suffix == _GEOPARQUET:
            _write_parquet((geo.with_geometry(result.points) for result in results), file, geo.GEOPARQUET)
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
    except (pl.exceptions.PolarsError, pl.exceptions.PanicException) as error:
        raise NccError(f"cannot write {path}: {str(error).splitlines()[0]}") from None
    except OSError as error:
        raise NccError(f"cannot write {path}: {error.strerror or error}") from None
