"""Tables without a header. A format must fit their values, and not just their number of columns."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from ncc_pipeline.errors import NccError
from ncc_pipeline.formats.cells import values
from ncc_pipeline.formats.cells.tables import Table
from ncc_pipeline.fragments import Array


class Form(NamedTuple):
    title: str
    widths: tuple[int, ...]
    header: tuple[str, ...]
    places: Mapping[str, int]


FORMS = {
    "mot": Form(
        "MOTChallenge text",
        (6, 7, 8, 9, 10),
        ("frame", "id", "x", "y", "length", "width", "confidence", "mot_8", "mot_9", "mot_10"),
        {"frame": 0, "fragment_id": 1, "left": 2, "top": 3, "width": 4, "height": 5, "confidence": 6},
    ),
    "kitti": Form(
        "KITTI tracking text",
        (17, 18),
        (
            "frame",
            "id",
            "type",
            "truncated",
            "occluded",
            "alpha",
            "left",
            "top",
            "right",
            "bottom",
            *(f"kitti_{place}" for place in range(11, 18)),
            "score",
        ),
        {
            "frame": 0,
            "fragment_id": 1,
            "object_class": 2,
            "left": 6,
            "top": 7,
            "right": 8,
            "bottom": 9,
            "confidence": 17,
        },
    ),
    "ngsim": Form(  # the files of the arterials have six more columns
        "NGSIM",
        (18, 24),
        (
            *("Vehicle_ID", "Frame_ID", "Total_Frames", "Global_Time", "Local_X", "Local_Y", "Global_X", "Global_Y"),
            *(
                "v_Length",
                "v_Width",
                "v_Class",
                "v_Vel",
                "v_Acc",
                "Lane_ID",
                *(f"other_{number}" for number in range(10)),
            ),
        ),
        {},
    ),
}
_MOST = 0.9  # of the rows
_BY_POSITION = "Name its columns by position, counting from 1, as in --columns frame=1,id=2,x=3,y=5"
_BOXES_BY_POSITION = "--columns frame={},id={},left=3,top=4,{}=5,{}=6"


def sampled_numbers(table: Table) -> Array:
    """[column, row], NaN where a value is no number."""
    names = {f"column {place + 1}": place for place in range(len(table.header))}
    return np.array(values.numbers(table.sample(names), list(names), table.separator).to_numpy().T)


def recognise(table: Table) -> str:
    cells, width = sampled_numbers(table), len(table.header)
    doubts = {"mot": _why_not_mot, "kitti": _why_not_kitti, "ngsim": _why_not_ngsim}
    reasons = {name: doubts[name](cells) for name, form in FORMS.items() if width in form.widths}
    if fitting := [name for name, reason in reasons.items() if reason is None]:
        return fitting[0]
    unfit = "".join(f" It is not {FORMS[name].title}, as {reason}." for name, reason in reasons.items())
    raise NccError(f"it has {width} columns and no header.{unfit} {_BY_POSITION}, or name a --format")


def has_classes(column: Array) -> bool:
    return bool(are_counts(column) and column.max() < 1000)


def are_counts(column: Array) -> bool:
    return bool(np.mean((column >= 0) & (column == np.rint(column))) >= _MOST)


def _why_not_ngsim(cells: Array) -> str | None:
    if not (are_counts(cells[0]) and np.mean(cells[3] > 1e9) >= _MOST):
        return "its fourth column is no time since 1970"
    return None


def _why_not_kitti(cells: Array) -> str | None:
    if not (are_counts(cells[0]) and np.isnan(cells[2]).all()):
        return "it does not start with a frame, an id and the name of a class"
    return None if np.mean((cells[8] >= cells[6]) & (cells[9] >= cells[7])) >= _MOST else "columns 7 to 10 are no boxes"


def _why_not_mot(cells: Array) -> str | None:
    frame, track, _, _, width, height = cells[:6]
    if not are_counts(frame):
        return "its first column holds no frame numbers"
    if np.mean(np.isnan(track) | (track == np.rint(track))) < _MOST:
        return "its second column holds no ids"
    if np.mean((width > 0) & (height > 0)) < _MOST:
        return "its fifth and sixth columns are no sizes"
    if np.nanmedian(np.maximum(width, height)) < 5 and np.nanmax(np.abs(cells[2:4])) > 2:
        return "its boxes would be under 5 pixels, so these look like places on the ground"
    tracked = cells[:6, (track >= 0) & np.isfinite(cells[:6]).all(axis=0)]
    if tracked.shape[1] < 4:
        return None
    if np.unique(tracked[:2], axis=1).shape[1] < 0.7 * np.unique(tracked, axis=1).shape[1]:
        return "an id would have several boxes in one frame"
    steps, swapped = _steps(tracked), _steps(tracked[[1, 0, 2, 3, 4, 5]])
    if _jumpiness(steps, tracked) > 0.5 > _jumpiness(swapped, tracked) and _jumpiness(steps, tracked) > 3 * _jumpiness(
        swapped, tracked
    ):
        raise _two_readings("the id first and then the frame", _BOXES_BY_POSITION.format(2, 1, "width", "height"))
    if _jumpiness(steps, tracked) > 3 and len(steps.T):
        return "its boxes would jump about from frame to frame"
    # The far corner of a box moves with the near one, and its size does not.
    if (tracked[4:] > tracked[2:4]).all() and np.abs(steps[4:] - steps[2:4]).sum() < 0.8 * np.abs(steps[4:]).sum():
        raise _two_readings(
            "two corners and not a corner and a size", _BOXES_BY_POSITION.format(1, 2, "right", "bottom")
        )
    return None


def _steps(rows: Array) -> Array:
    """From each box to the next of its id, per frame."""
    steps = np.diff(rows[:, np.lexsort((rows[0], rows[1]))], axis=1)
    steps = steps[:, (steps[1] == 0) & (steps[0] > 0)]
    return np.asarray(steps / steps[0])


def _jumpiness(steps: Array, rows: Array) -> float:
    return float(np.median(np.hypot(*steps[2:4])) / np.median(rows[4:6].max(axis=0))) if steps.size else np.inf


def _two_readings(other: str, option: str) -> NccError:
    return NccError(f"this may be MOTChallenge text (--format mot), but its values suggest {other} ({option})")
