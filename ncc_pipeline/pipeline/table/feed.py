"""Which table a stream reads, and how. Its columns are recognised, and its rows screened, as those of a file are."""

import math
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field, replace
from typing import Any, Self

import polars as pl
import sqlalchemy as sa

from ncc_pipeline.errors import NccError
from ncc_pipeline.formats.assembly import recordings
from ncc_pipeline.formats.assembly.points import TIME_UNITS, Tally, check_units, screen
from ncc_pipeline.formats.cells import columns
from ncc_pipeline.formats.cells.tables import ROW, Places, Table
from ncc_pipeline.formats.detection import recognition
from ncc_pipeline.formats.layouts import BOX_CENTRE_AND_SIZE, DEGREES, POSITION, Layout, ReadOptions
from ncc_pipeline.fragments import ATTRIBUTES, TEXTS
from ncc_pipeline.settings import Settings, preset_of
from ncc_pipeline.store.input import user_tables
from ncc_pipeline.store.input.user_tables import Band, Rows, UserTable
from ncc_pipeline.store.streams import Stream

IDLE, LOOK_BACK = 5.0, 60.0  # seconds

_SAMPLE = 5000  # points
_PLURALS = ("timestamps", "xs", "ys", "lengths", "widths")
_GREATEST_REAL = 1e6  # seconds, which a real holds to a sixteenth
_GREATEST_TIME = 9e18  # in any unit; a bigint holds it


@dataclass(frozen=True)
class Feed:
    """A track has ended once it has had no row for `idle` seconds. Rows may commit up to `look_back` seconds late."""

    table: str  # quoted as in SQL
    columns: dict[str, str]
    per_second: float = 1.0
    idle: float = IDLE
    look_back: float = LOOK_BACK
    reading: dict[str, Any] = field(default_factory=dict)  # the rest of its layout; empty if an earlier release made it
    asked: dict[str, Any] = field(default_factory=dict)  # the options of reading that were given
    given: list[str] | None = None  # the settings that were given, for as long as the table has shown no rows
    trusted_before: float = 0.0  # an earlier release, which kept no account, read and pruned up to here
    overlapping: bool = False  # several videos or cases were found on one time axis

    @classmethod
    def of(cls, source: Stream) -> Self:
        assert source.feed
        try:
            return cls(**source.feed)
        except TypeError:
            raise NccError(f"stream {source.name!r} was made by a newer release; upgrade ncc-pipeline") from None

    def stored(self) -> dict[str, Any]:
        return asdict(self)

    @property
    def layout(self) -> Layout:
        plain = BOX_CENTRE_AND_SIZE if {"x", "width", "height"} <= set(self.columns) else POSITION
        geometry = self.reading.get("geometry") or (DEGREES if "longitude" in self.columns else plain)
        rest = {"title": "a table", **self.reading, "geometry": tuple(geometry)}
        return Layout(names=self.columns, per_second=self.per_second, place="id", **rest)

    @property
    def time_unit(self) -> str | None:
        return next((unit for unit, count in columns.PER_SECOND.items() if count == self.per_second != 1), None)

    @property
    def recording(self) -> str | None:
        """The field that tells videos apart. Two cameras' images have nothing in common."""
        fields = ("recording", "sensor") if self.layout.settings.get("preset") == "pixels" else ("recording",)
        return next((name for name in fields if name in self.columns), None)

    def rows(self, connection: sa.Connection) -> Rows:
        layout = self.layout
        lows = [0.0, *TIME_UNITS]
        bands = [
            Band(low, high, layout.fps or max(TIME_UNITS.get(low, 0.0), self.per_second))
            for low, high in zip(lows, [*lows[1:], _GREATEST_TIME])
        ]
        rows = Rows(user_tables.find(connection, self.table), self.columns, layout.clock, bands)
        rows.check()
        return rows

    def screened(self, points: pl.DataFrame, settings: Settings, tally: Tally) -> pl.DataFrame:
        """The usable ones, in the stream's units, with `track_id` for their id and a column for every attribute."""
        if (ragged := points.filter(pl.col("is_ragged"))).height:
            tally.refuse("arrays that differ in length", ragged.height, f"id {ragged['fragment_id'][0]}")
        batch = _typed(points.filter(~pl.col("is_ragged"))).with_columns(pl.col("fragment_id").alias(ROW))
        rows = screen(batch, self.layout, tally, settings.units, ["minute"]).rename({"fragment_id": "track_id"})
        absent = [name for name in ATTRIBUTES if name not in rows]
        return rows.with_columns(
            pl.lit(None, pl.String if name in TEXTS else pl.Float64).alias(name) for name in absent
        )

    def has_overlap(self, rows: pl.DataFrame) -> bool:
        """Whether screened rows are of several recordings at once."""
        if self.recording is None:
            return False
        return recordings.overlap(recordings.spans_of([rows.with_columns(recording=self.recording)]).values())

    def overlap_in_words(self) -> str:
        return (
            f"the table {self.table} holds several videos or cases on one time axis"
            f" ({self.columns[str(self.recording)]}); give each a view, and a stream of its own"
        )


def recognise(connection: sa.Connection, name: str, asked: Mapping[str, Any], given: Mapping[str, Any]) -> Feed:
    """`asked` are options of reading, and `given` the settings that the user named."""
    table, options = user_tables.find(connection, name), ReadOptions(**asked)
    layout = _layout(connection, table, options)
    if layout.pixels and not preset_of(Settings(**layout.settings_with(given))).boxes and _places(table):
        layout = _layout(connection, table, replace(options, columns={**_places(table), **options.columns}))
    header = list(table.types)
    reading = {key: getattr(layout, key) for key in ("title", "geometry", "units", "settings", "fps", "pixels")}
    feed = Feed(
        table.identifier.as_string(),
        {key: header[place] for key, place in layout.places.items() if key != "frame" or layout.fps},
        layout.per_second or 1.0,
        reading=reading | {"longest_absence": layout.longest_absence},
        asked=dict(asked),
    )
    return feed if feed.rows(connection).oldest(connection) is not None else replace(feed, given=list(given))


def check_sample(connection: sa.Connection, feed: Feed, settings: Settings) -> None:
    """Refuse what a file with these rows would be refused for."""
    table, clock = user_tables.find(connection, feed.table), feed.columns[feed.layout.clock]
    rows = feed.screened(table.sample(connection, feed.columns, _SAMPLE), settings, Tally())
    if table.types[clock].startswith("real") and (rows["timestamp"] > _GREATEST_REAL).any():
        raise NccError(f"the column {clock!r} is a `real`, whose six digits cannot hold its times; make it a float8")
    if rows.height:
        check_units(rows.rename({"track_id": "fragment_id"}), feed.layout, boxes=preset_of(settings).boxes)
    if feed.has_overlap(rows):
        raise NccError(feed.overlap_in_words())


def check_waits(idle: float, look_back: float) -> None:
    if not (0 <= idle < math.inf and 0 <= look_back < math.inf):
        raise NccError(f"the idle time and the look-back are seconds from 0 up, not {idle} and {look_back}")


def _header(table: UserTable) -> list[str]:
    return [name[:-1] if name.lower() in _PLURALS else name for name in table.types]


def _places(table: UserTable) -> dict[str, str]:
    """Its x and y, if it has them: a stream on the ground takes those, and not the box beside them."""
    header = list(table.types)
    places = columns.match(_header(table), POSITION, {})
    return {axis: header[place] for axis, place in places.items()} if len(places) == 2 else {}


def _layout(connection: sa.Connection, table: UserTable, options: ReadOptions) -> Layout:
    names = list(table.types)

    def sample(places: Places) -> pl.DataFrame:
        return _typed(table.sample(connection, {key: names[place] for key, place in places.items()}, _SAMPLE))

    chosen = columns.spelled_out(options.columns)
    by_place = {key: str(place + 1) for key, place in columns.find_chosen(names, chosen).items()}
    as_a_file = Table(_header(table), True, lambda places: iter([sample(places)]), sample, pl.DataFrame)
    exact = {key: column if column in as_a_file.header else by_place.get(key, column) for key, column in chosen.items()}
    return recognition.recognise(as_a_file, replace(options, columns=exact), None)


def _typed(points: pl.DataFrame) -> pl.DataFrame:
    """PostgreSQL writes numbers in one way only, so there is nothing to guess."""
    texts = [name for name in points.columns if name.startswith(columns.TEXT_FIELDS) or name in ("minute", "is_ragged")]
    return points.with_columns(pl.exclude(texts).cast(pl.Float64, strict=False))
