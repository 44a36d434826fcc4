"""Options that several commands share."""

import math
import tomllib
from collections.abc import Callable, Mapping
from dataclasses import fields
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar

import click

from ncc_pipeline.errors import NccError
from ncc_pipeline.settings import PRESETS, Settings
from ncc_pipeline.times import epoch_seconds

if TYPE_CHECKING:
    from ncc_pipeline.formats.layouts import ReadOptions
    from ncc_pipeline.store.database import Database

Command = TypeVar("Command", bound=Callable[..., Any])

INPUT = click.Path(exists=True, dir_okay=False, path_type=Path)
TRACKS = click.Path(exists=True, path_type=Path)  # a file, or a folder of label files
OUTPUT = click.Path(dir_okay=False, path_type=Path)


def _together(*decorators: Any) -> Callable[[Command], Command]:
    def apply(command: Command) -> Command:
        for decorator in reversed(decorators):
            command = decorator(command)
        return command

    return apply


def _remember_url(context: click.Context, parameter: click.Parameter, url: str | None) -> None:
    if url:
        context.meta["ncc.database"] = url


def _mapping(context: click.Context, parameter: click.Parameter, texts: tuple[str, ...]) -> dict[str, str]:
    from ncc_pipeline.formats.cells.columns import parse_mapping

    return {field: column for text in texts for field, column in parse_mapping(text).items()}


def _setting_option(name: str) -> Any:
    field = Settings.model_fields[name]
    by_preset = ", on a highway" * any(name in preset.defaults for preset in PRESETS.values())
    default = "" if field.default is None else f" [default: {field.default}{by_preset}]"
    return click.option(f"--{name.replace('_', '-')}", metavar="VALUE", help=f"{field.description}{default}")


database_option = click.option(
    "--database", metavar="URL", expose_value=False, callback=_remember_url, help="PostgreSQL server to use."
)
stream_options = _together(click.option("--stream", "-s", default="default", show_default=True), database_option)
json_option = click.option("--json", "as_json", is_flag=True, help="Print JSON.")
batch_size_option = click.option(
    "--batch-size", type=click.IntRange(1), default=20_000, show_default=True, help="Fragments per transaction."
)
period_options = _together(
    click.option("--from", "start", metavar="TIME", help="Epoch seconds or ISO 8601; UTC unless it has a zone."),
    click.option("--to", "end", metavar="TIME", help="Likewise."),
)
columns_option = click.option(
    "--columns",
    multiple=True,
    callback=_mapping,
    metavar="FIELD=COLUMN,...",
    help="Which column is which, by name or position from 1.",
)
time_unit_option = click.option(
    "--time-unit", metavar="UNIT", help="Of times that are numbers: s, ms, us, ns, min or h."
)
fps_option = click.option("--fps", type=float, help="Frames per second, where time is counted in frames.")
table_options = _together(
    click.option("--table", metavar="SCHEMA.TABLE", help="Take fragments from this table or view, quoted as in SQL."),
    columns_option,
    time_unit_option,
    fps_option,
    click.option("--idle", type=float, help="Seconds without a row after which a track there has ended. [default: 5]"),
    click.option("--look-back", type=float, help="Seconds by which a row there may commit late. [default: 60]"),
)
reading_options = _together(
    columns_option,
    fps_option,
    time_unit_option,
    click.option("--time-format", metavar="PATTERN", help="Of times that are text, as in '%d/%m/%Y %H:%M:%S.%f'."),
    click.option(
        "--format", metavar="NAME", help="Read it as table, mot, kitti, ngsim, i24, ottrk, or a named data set."
    ),
    click.option("--recording", metavar="NAME", help="Read only this video or case, of a file that has several."),
    click.option("--encoding", help="Of a text file that is neither UTF-8 nor UTF-16, such as cp1252."),
)
settings_options = _together(
    click.option(
        "--settings", "--config", "settings_file", type=INPUT, help="TOML file of settings; options override it."
    ),
    *(
        _setting_option(name) for name, field in Settings.model_fields.items() if field.default != ()
    ),  # lists need the file
)


def read_options(given: dict[str, Any]) -> "ReadOptions":
    """Takes them out of a command's arguments."""
    from ncc_pipeline.formats.layouts import ReadOptions

    return ReadOptions(**{field.name: given.pop(field.name) for field in fields(ReadOptions)})


def given_settings(settings_file: Path | None, options: Mapping[str, str | None]) -> dict[str, Any]:
    from ncc_pipeline.formats.cells.text import open_text

    values: dict[str, Any] = {}
    if settings_file:
        try:
            with open_text(settings_file) as text:
                values = tomllib.loads(text.read())
        except tomllib.TOMLDecodeError as error:
            raise NccError(f"{settings_file} is not valid TOML: {error}") from None
    named = {name: value for name, value in options.items() if value is not None}
    return values | {name: None if value.lower() == "none" else value for name, value in named.items()}


def given_url() -> str | None:
    url: str | None = click.get_current_context().meta.get("ncc.database")
    return url


def open_database() -> "Database":
    from ncc_pipeline.store.database import Database

    return Database(given_url())


def period(start: str | None, end: str | None) -> tuple[float, float]:
    bounds = epoch_seconds(start, -math.inf), epoch_seconds(end, math.inf)
    if bounds[0] > bounds[1]:
        raise NccError(f"the period ends ({end}) before it starts ({start})")
    return bounds
