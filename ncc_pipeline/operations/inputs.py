"""Read one input or several into memory, as the fragments of one stitch."""

import logging
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import polars as pl

from ncc_pipeline.errors import NccError
from ncc_pipeline.formats.assembly import recordings
from ncc_pipeline.formats.source import Source
from ncc_pipeline.fragments import Fragments
from ncc_pipeline.pipeline.load_report import LoadReport, count_refused, count_stored
from ncc_pipeline.settings import Settings, preset_of

log = logging.getLogger(__name__)

OnRead = Callable[[Source, LoadReport], None]
_Part = tuple[Fragments, pl.DataFrame]  # of one source: its fragments, and where its rows are placed


@dataclass(frozen=True)
class Inputs:
    sources: Sequence[Source]
    fragments: Fragments
    placed: Sequence[pl.DataFrame]  # for each source, each usable ROW's `fragment_id`, `timestamp` and any `frame`
    timetable: recordings.Timetable | None = None  # by which the times of both are spread out

    @property
    def name(self) -> str:
        return ", ".join(source.name for source in self.sources)


def read_file(source: Source, settings: Settings) -> tuple[Fragments, LoadReport]:
    parts, report = list(source.fragments(settings, flat=False)), LoadReport()
    if not parts:
        raise NccError(f"{source.name} holds no fragments")
    fragments = parts[0] if len(parts) == 1 else Fragments.concatenated(parts)
    count_stored(report, fragments.table)
    return fragments, count_refused(report, source)


def read_inputs(sources: Sequence[Source], settings: Settings, on_read: OnRead) -> Inputs:
    """Files share their ground and their clock, and are stitched to each other. Videos share neither, and are not."""
    _check_alike(sources, settings)
    parts: list[_Part] = []
    for source in sources:
        fragments, report = read_file(source, settings)
        on_read(source, report)
        parts.append((fragments, pl.concat(source.placed)))
    if len(sources) == 1:
        return Inputs(sources, parts[0][0], [parts[0][1]], sources[0].timetable)
    labels, timetable = labels_of(sources), None
    times = [placed.select(pl.min("timestamp"), last=pl.max("timestamp")).row(0) for _, placed in parts]
    follow_on_a_clock = not (any(source.layout.fps for source in sources) or recordings.overlap(times))
    if (preset_of(settings).boxes and not follow_on_a_clock) or _share_a_time_axis(sources):
        log.info("These files are separate recordings, so none is stitched to another.")
        labels = [label.replace("/", recordings.SLASH) for label in labels]
        timetable = recordings.Timetable(dict(zip(labels, times)))
        parts = [_as_a_recording(part, label, timetable) for part, label in zip(parts, labels)]
    else:
        parts = list(_named_apart(parts, labels))
    fragments = Fragments.concatenated([fragments for fragments, _ in parts])
    return Inputs(sources, fragments, [placed for _, placed in parts], timetable)


def labels_of(sources: Sequence[Source]) -> list[str]:
    """As little of their paths as tells them apart."""
    paths = [Path(source.name).resolve().parts for source in sources]
    for depth in range(1, max(map(len, paths)) + 1):
        if len(set(labels := ["/".join(parts[-depth:]) for parts in paths])) == len(labels):
            return labels
    raise NccError("an input is given twice")


def _check_alike(sources: Sequence[Source], settings: Settings) -> None:
    first = sources[0]
    for source in sources if len(sources) > 1 else ():
        if source.timetable:
            raise NccError(f"{source.name} holds several recordings; stitch it alone")
        for name in ("preset", *("sample_rate", "image_width", "image_height") * preset_of(settings).boxes):
            if (own := source.layout.settings.get(name)) != (other := first.layout.settings.get(name)):
                raise NccError(
                    f"{source.name} and {first.name} differ in their {name} ({own or 'none'}, {other or 'none'});"
                    " stitch each alone"
                )


def _share_a_time_axis(sources: Sequence[Source]) -> bool:
    return recordings.overlap({name: span for source in sources for name, span in source.spans.items()}.values())


def _as_a_recording(part: _Part, label: str, timetable: recordings.Timetable) -> _Part:
    (fragments, placed), delay = part, timetable.delays[label]
    changed = (pl.lit(f"{label}/") + pl.col("fragment_id")).alias("fragment_id"), pl.col("^.*timestamp$") + delay
    fragments.points[0] += delay
    return fragments.with_table(fragments.table.with_columns(*changed)), placed.with_columns(*changed)


def _named_apart(parts: Sequence[_Part], labels: Sequence[str]) -> Iterator[_Part]:
    """An id that an earlier file has too becomes `id@file`, as in a load."""
    name, taken = pl.col("fragment_id"), pl.Series(dtype=pl.String)
    for (fragments, placed), label in zip(parts, labels):
        renamed = pl.when(name.is_in(taken.implode())).then(name + f"@{label}").otherwise(name)
        yield fragments.with_table(fragments.table.with_columns(renamed)), placed.with_columns(renamed)
        taken = pl.concat([taken, fragments.table["fragment_id"]])
