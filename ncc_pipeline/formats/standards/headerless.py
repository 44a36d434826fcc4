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
        ("frame", "id", "bb_left", "bb_top", "bb_width", "bb_height", "conf", "x", "y", "z"),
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
            *("height", "width", "length", "x", "y", "z", "rotation_y"),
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
            *("v_Length", "v_Width", "v_Class", "v_Vel", "v_Acc", "Lane_ID"),
            *("Preceding", "Following", "Space_Headway", "Time_Headway"),
        ),
        {},
    ),
}
_ARTERIAL = ("O_Zone", "D_Zone", "Int_ID", "Section_ID", "Direction", "Movement")  # after NGSIM's Lane_ID
_MOST = 0.9  # of the rows
_MOST_CLASSES = 100
_WITH_THE_CORNER = 0.8
_BY_POSITION = "Name its columns by position, counting from 1, as in --columns frame=1,id=2,x=3,y=5"
_BOXES_BY_POSITION = "--columns frame={},id={},left=3,top=4,{}=5,{}=6"


def sampled_numbers(table: Table) -> Array:
    """[column, row], NaN where a value is no number."""
    names = {f"column {place + 1}": place for place in range(len(table.header))}
    sample = table.sample(names)
    cells = np.array(values.numbers(sample, list(names), table.separator).to_numpy().T)
    for column, name in zip(cells[:2], names):  # a float cannot tell ids of 64 bits apart, so they get their rank
        is_long = np.abs(column) > 2**53
        column[is_long] = 2**40 + sample[name].rank("dense").cast(float).to_numpy()[is_long]
    return cells


def field_names(name: str, width: int, *, has_class: bool) -> list[str]:
    """Of a file's columns. MOTChallenge's ground truth has other fields than a tracker's output."""
    names = list(FORMS[name].header)
    if name == "mot" and (width == 9 or has_class):
        names[7:9] = ["class", "visibility" if width == 9 else "y"]
    if name == "ngsim" and width > len(names):
        names[-4:-4] = _ARTERIAL
    return [*names, *(f"column_{place + 1}" for place in range(len(names), width))][:width]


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
    third, seventh = tracked[2], cells[6 % len(cells)]
    is_a_class = len(np.unique(tracked[1:3], axis=1).T) <= len(np.unique(tracked[1])) and third.max() < _MOST_CLASSES
    if len(cells) > 6 and is_a_class and are_counts(third) and np.nanmedian(seventh) > 1 and _steps(tracked)[3].any():
        raise _two_readings("a class before the box", "--columns frame=1,id=2,class=3,x=4,y=5,w=6,h=7 for a centre")
    steps, swapped = _steps(tracked), _steps(tracked[[1, 0, 2, 3, 4, 5]])
    if _jumpiness(steps, tracked) > 0.5 > _jumpiness(swapped, tracked) and _jumpiness(steps, tracked) > 3 * _jumpiness(
        swapped, tracked
    ):
        raise _two_readings("the id first and then the frame", _BOXES_BY_POSITION.format(2, 1, "width", "height"))
    if _jumpiness(steps, tracked) > 3 and len(steps.T):
        return "its boxes would jump about from frame to frame"
    if (tracked[4:] > tracked[2:4]).all() and moves_as_a_corner(steps[2:]):
        raise _two_readings(
            "two corners and not a corner and a size", _BOXES_BY_POSITION.format(1, 2, "right", "bottom")
        )
    return None


def moves_as_a_corner(steps: Array) -> bool:
    """The far corner of a box moves with the near one, and its size does not. `steps` are by [value, step]."""
    return bool(np.abs(steps[2:] - steps[:2]).sum() < _WITH_THE_CORNER * np.abs(steps[2:]).sum())


def _steps(rows: Array) -> Array:
    """From each box to the next of its id, per frame."""
    steps = np.diff(rows[:, np.lexsort((rows[0], rows[1]))], axis=1)
    steps = steps[:, (steps[1] == 0) & (steps[0] > 0)]
    return np.asarray(steps / steps[0])


def _jumpiness(steps: Array, rows: Array) -> float:
    return float(np.median(np.hypot(*steps[2:4])) / np.median(rows[4:6].max(axis=0))) if steps.size else np.inf


def _two_readings(other: str, option: str) -> NccError:
    return NccError(f"this may be MOTChallenge text (--format mot), but its values suggest {other} ({option})")
