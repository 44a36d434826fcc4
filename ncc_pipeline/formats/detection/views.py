"""Which columns tell a table's videos and cameras apart."""

from dataclasses import replace

from ncc_pipeline.formats.cells import columns
from ncc_pipeline.formats.cells.tables import Table
from ncc_pipeline.formats.layouts import Layout, ReadOptions


def varies(table: Table, place: int) -> bool:
    cells = (batch["cell"] for batch in table.batches({"cell": place}))
    return len({value for some in cells if not some.dtype.is_nested() for value in some.unique()}) > 1


def candidates(table: Table, field: str) -> list[int]:
    return [place for place, name in enumerate(table.header) if columns.match([name], [field], {})]


def with_those_that_vary(table: Table, layout: Layout, options: ReadOptions) -> Layout:
    """Of two columns that may name the video, or the camera, one that is constant tells nothing apart."""
    for field in sorted({"recording", "sensor"} & set(layout.places) - set(columns.spelled_out(options.columns))):
        rivals = [
            each for each in candidates(table, field) if each not in layout.places.values() and varies(table, each)
        ]
        if rivals and not varies(table, layout.places[field]):
            names = {**layout.names, field: table.header[rivals[0]]}
            layout = replace(layout, places={**layout.places, field: rivals[0]}, names=names)
    return layout


def with_cameras_as_recordings(table: Table, layout: Layout) -> Layout:
    """For cameras in pixels, as two images have nothing in common."""
    field = "camera_of_recording" if "recording" in layout.places else "recording"
    if "sensor" not in layout.places or (field != "recording" and not varies(table, layout.places["sensor"])):
        return layout
    names = {**layout.names, field: layout.names["sensor"]}
    return replace(layout, places={**layout.places, field: layout.places["sensor"]}, names=names)
