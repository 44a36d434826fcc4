"""The folder of label files that Ultralytics writes with `save_txt`: one for each frame, named `VIDEO_FRAME.txt`.

A line has a class, a box's centre and size as shares of the image, perhaps a confidence, and the id if it was tracked.
"""

import re
from pathlib import Path

import polars as pl

from ncc_pipeline.errors import NccError
from ncc_pipeline.formats.cells import limits
from ncc_pipeline.formats.cells.tables import Table, text_table
from ncc_pipeline.formats.cells.text import open_text

_NAMES = ("video", "frame", "class", "x_center", "y_center", "width", "height", "confidence", "track_id")
_BOX = 5  # values, with the class


def table_of(folder: Path, encoding: str | None) -> Table:
    folder = folder / "labels" if (folder / "labels").is_dir() else folder
    files = [path for path in folder.glob("*.txt") if path.name != "classes.txt" and not path.name.startswith(".")]
    if not files:
        raise NccError("this is a folder, and holds no label files such as video_1.txt; name the files in it")
    rows = [
        (video, str(frame), *row) for video, frame, path in sorted(map(_named, files)) for row in _rows(path, encoding)
    ]
    return text_table(pl.DataFrame(rows, dict.fromkeys(_NAMES, pl.String), orient="row"))


def _named(path: Path) -> tuple[str, int, Path]:
    video = path.stem.rstrip("0123456789")
    if video == path.stem:
        raise NccError(f"the name {path.name!r} does not end in a frame's number, as video_1.txt does")
    return video.rstrip("_-"), int(path.stem[len(video) :]), path


def _rows(path: Path, encoding: str | None) -> list[tuple[str | None, ...]]:
    rows: list[tuple[str | None, ...]] = []
    with open_text(path, encoding) as text:
        for cells in filter(None, map(str.split, iter(lambda: limits.read_line(text), ""))):
            if not _BOX <= len(cells) <= _BOX + 2:
                raise NccError(f"{path.name} has a line of {len(cells)} values, where a box's has 5 to 7")
            rest: list[str | None] = [*cells[_BOX:]]
            if len(rest) < 2:  # a confidence is written with a point, or is 1, and an id is a whole number
                rest = [None, *rest] if rest and re.fullmatch(r"\d+", cells[_BOX]) else [*rest, None, None][:2]
            rows.append((*cells[:_BOX], *rest))
    return rows
