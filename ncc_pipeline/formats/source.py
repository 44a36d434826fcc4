"""An input that has been recognised, and its fragments."""

import csv
import logging
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

import polars as pl

from ncc_pipeline.errors import NccError
from ncc_pipeline.formats.assembly import recordings
from ncc_pipeline.formats.assembly.points import (
    Tally,
    check_one_place_at_a_time,
    check_units,
    into_fragments,
    screen,
)
from ncc_pipeline.formats.assembly.regrouping import by_fragment, census
from ncc_pipeline.formats.cells.tables import ROW, with_names
from ncc_pipeline.formats.detection.description import Extent, describe
from ncc_pipeline.formats.layouts import Layout
from ncc_pipeline.fragments import Fragments
from ncc_pipeline.settings import Settings, preset_of

log = logging.getLogger(__name__)


@dataclass
class Source:
    """`tally` and `description` are complete once the fragments have been read."""

    name: str
    layout: Layout
    batches: Callable[[Tally], Iterator[pl.DataFrame]]  # of fields
    whole: Callable[[], pl.DataFrame]  # every row as it is, with its NUMBER
    ids: Callable[[], Iterator[pl.Series]] | None = None  # by batch, of a table, in which a fragment may span batches
    spans: recordings.Spans = field(default_factory=dict)
    only: str | None = None  # the recording to read
    is_text: bool = False
    records: Callable[[], list[dict[str, Any]]] | None = (
        None  # the rows of JSON, which a table may not hold as they are
    )
    plain: pl.DataFrame | None = None  # the fields of a frame that has our own names for them
    are_apart: bool = False  # its recordings have nothing in common, whenever they were
    placed: list[pl.DataFrame] = field(default_factory=list)  # each usable ROW's `fragment_id`, time and frame
    tally: Tally = field(default_factory=Tally)
    description: list[str] = field(default_factory=list)

    @property
    def timetable(self) -> recordings.Timetable | None:
        """If it holds recordings that must not be stitched to each other. Its fragments are then spread out by this."""
        return (
            recordings.Timetable(self.spans)
            if recordings.overlap(self.spans.values()) or (self.are_apart and len(self.spans) > 1)
            else None
        )

    def settings_with(self, given: Mapping[str, Any]) -> dict[str, Any]:
        return self.layout.settings_with(given)

    def fragments(self, settings: Settings, *, flat: bool = True) -> Iterator[Fragments]:
        """In the units of these settings. A caller that keeps them all needs no `flat` memory, and gets `placed`."""
        boxes, layout, tally, extent = preset_of(settings).boxes, self.layout, self.tally, Extent()
        with naming(self.name):
            layout.check_suits(settings)
            screened = (
                screen(batch, layout, tally, settings.units, () if flat else (ROW, "frame"))
                for batch in self.batches(tally)
            )
            for rows in map(self._own, self._regrouped(screened, flat=flat)):
                if rows.height:
                    if extent.step is None:
                        check_units(rows, layout, boxes=boxes)
                    rows, fragments = into_fragments(rows, layout, settings, tally.splits.append)
                    if not flat:
                        self.placed.append(rows.select(pl.col(f"^({ROW}|fragment_id|timestamp|frame)$")))
                    if extent.step is None and not boxes:
                        _check_has_tracks(fragments)
                    check_one_place_at_a_time(fragments)
                    extent.include(fragments)
                    yield fragments
            if self.timetable:
                extent.high[0] = max(last for _, last in self.spans.values())
            self.description = describe(layout, settings.units, extent, named="units" in settings.model_fields_set)
            if self.ids and not tally.read:
                raise NccError("it has no rows")
            if tally.read and tally.read == tally.refused.total():
                reason = tally.refused.most_common(1)[0][0]
                advice = "; run a tracker on the detections first" * ("untracked" in reason)
                raise NccError(
                    f"none of its {tally.read:,} rows is usable: {reason} ({tally.examples[reason]}){advice}"
                )
            if tally.refused.total() > tally.read / 2 and self.only is None:
                log.warning("%s: most of its rows were refused.", self.name)

    def rows(self) -> pl.DataFrame:
        """Every row as it is, with its NUMBER."""
        with naming(self.name):
            return with_names(self.whole(), self.layout.fields) if self.layout.fields else self.whole()

    def _regrouped(self, batches: Iterator[pl.DataFrame], *, flat: bool) -> Iterator[pl.DataFrame]:
        if self.ids is None:
            yield from batches
        elif flat:
            yield from by_fragment(batches, census(self.ids()))
        elif held := list(batches):
            yield pl.concat(held)

    def _own(self, rows: pl.DataFrame) -> pl.DataFrame:
        if self.only is not None:
            own = rows.filter(pl.col("recording") == self.only)
            if own.height < rows.height:
                self.tally.refuse("another recording's name", rows.height - own.height, f"not {self.only!r}")
            return own
        rows = recordings.named_apart(rows) if len(self.spans) > 1 else rows
        return timetable.spread(rows) if (timetable := self.timetable) else rows


def _check_has_tracks(fragments: Fragments) -> None:
    times, (starts, stops) = fragments.points[0], fragments.spans.T
    if fragments.points.shape[1] >= 5 and (times[starts] == times[stops - 1]).all():
        raise NccError(
            "no id has points at two different times; check which columns hold the id and the time, with --columns"
        )


@contextmanager
def naming(name: str) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise NccError(f"{name}: {error.strerror or error}") from None
    except (NccError, csv.Error, UnicodeError) as error:
        raise NccError(f"{name}: {error}") from None
    except pl.exceptions.PolarsError as error:
        raise NccError(f"{name}: cannot be read: {str(error).splitlines()[0][:200]}") from None
