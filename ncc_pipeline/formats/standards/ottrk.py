"""OpenTrafficCam's tracks: one JSON document, with a list of detections."""

import json
from pathlib import Path
from typing import Any

import polars as pl

from ncc_pipeline.errors import NccError
from ncc_pipeline.formats.cells import limits
from ncc_pipeline.formats.cells.tables import ROW
from ncc_pipeline.formats.cells.text import open_text
from ncc_pipeline.formats.layouts import BOX_CENTRE_AND_SIZE, BOX_CORNER_AND_SIZE, Layout, ReadOptions

_KEYS = {"fragment_id": "track-id", "timestamp": "occurrence", "object_class": "class", "confidence": "confidence"}
_VIDEO = {"image_width": "width", "image_height": "height", "sample_rate": "recorded_fps"}


def read(path: Path, options: ReadOptions) -> tuple[Layout, pl.DataFrame, list[Any]]:
    """Also returns the detections as they are."""
    try:
        with open_text(path, options.encoding) as text:
            if len(content := text.read(limits.WHOLE + 1)) > limits.WHOLE:
                raise limits.exceeded("it", limits.WHOLE)
        document = json.loads(content)
        metadata, detections = document["metadata"], document["data"]["detections"]
        # The first version of the format gave a box's centre, and later ones its upper left corner.
        geometry = BOX_CENTRE_AND_SIZE if str(metadata.get("otdet_version")) == "1.0" else BOX_CORNER_AND_SIZE
        names = _KEYS | dict(zip(geometry, "xywh"))
        cells = {
            field: [None if each.get(key) is None else str(each[key]) for each in detections]
            for field, key in names.items()
        }
        video = metadata.get("video", {})
        video["recorded_fps"] = video.get("actual_fps") or video.get("recorded_fps")
        if metadata.get("detection", {}).get("normalized_bbox"):
            video |= {"width": 1, "height": 1}
    except (ValueError, KeyError, TypeError, AttributeError, RecursionError) as error:
        raise NccError(f"this is no OpenTrafficCam file with metadata and data.detections: {error!r:.200}") from None
    settings = {"preset": "pixels", **{name: video[key] for name, key in _VIDEO.items() if video.get(key)}}
    layout = Layout("OpenTrafficCam tracks", {}, names, geometry, settings=settings, place="detection", pixels=True)
    return layout, pl.DataFrame(cells, dict.fromkeys(names, pl.String)).with_row_index(ROW, 1), detections
