"""Calibrate on a file or a stream of any size, in bounded memory."""

import math
from collections.abc import Mapping
from typing import Any

from ncc_pipeline.engine.calibration.loop import SAMPLE, Calibration, calibrate_fragments, longest_of, newest
from ncc_pipeline.errors import NccError
from ncc_pipeline.formats.reading import Source
from ncc_pipeline.fragments import Fragments
from ncc_pipeline.operations.defining import create_stream
from ncc_pipeline.pipeline.notices import Warner
from ncc_pipeline.pipeline.table import intake
from ncc_pipeline.settings import Settings, preset_of
from ncc_pipeline.store import streams
from ncc_pipeline.store.database import Database, connect, snapshot
from ncc_pipeline.store.input import stored_fragments
from ncc_pipeline.store.streams import Stream

# What a user decides, and no data can show.
_CHOICES = (
    *("crs", "image_width", "image_height", "max_gap", "max_gap_distance", "horizon", "timeout"),
    *("link_bonus", "enter_cost", "exit_cost", "inclusion_cost", "link_cost", "sample_rate", "smoothing", "fill_above"),
    *("repair_window", "max_live_fragments", "retention", "result_retention", "wave_speed", "max_acceleration"),
    *("top_speed", "congested_speed", "seconds_per_lane_change", "abrupt_share", "abrupt_factor"),
)


def calibrate_file(source: Source, overrides: Mapping[str, Any]) -> Calibration:
    given, sample, longest = source.settings_with(overrides), list[Fragments](), 0.0
    for batch in source.fragments(Settings(**given)):
        longest, sample = max(longest, longest_of(batch)), [newest(Fragments.concatenated([*sample, newest(batch)]))]
    if not sample:
        raise NccError(f"{source.name} holds no fragments")
    return calibrate_fragments(sample[0], given, longest)


def calibrate_stream(database: Database, name: str, overrides: Mapping[str, Any]) -> tuple[Stream, Calibration]:
    """The stream's own choices are kept, and its preset and units unless they are merely the defaults."""
    with connect(database) as connection:
        source = streams.get(connection, streams.get(connection, name).source)
        if source.feed and stored_fragments.newest(connection, source, math.inf) is None:
            intake.take_in_or_warn(connection, source.name, Warner().warn, final=True, wait=True)
    with snapshot(database) as connection:
        stream = streams.get(connection, name)
        sample = stored_fragments.read_recent(connection, stream, math.inf, SAMPLE)
        longest = stored_fragments.longest(connection, stream)
    old = stream.settings
    kept = {key: getattr(old, key) for key in ("preset", "units") if getattr(old, key) != getattr(Settings(), key)}
    defaults = Settings(preset=old.preset, units=old.units)
    kept |= {key: getattr(old, key) for key in _CHOICES if getattr(old, key) != getattr(defaults, key)}
    if "preset" in kept or len(kept) > 1:
        kept["units"] = old.units
    if preset_of(Settings(**kept | dict(overrides))).boxes != preset_of(old).boxes:
        raise NccError(
            f"stream {name!r} has the {old.preset} preset; make one with --source and the other preset first"
        )
    return stream, calibrate_fragments(sample, kept | dict(overrides), longest)


def apply(database: Database, stream: Stream, settings: Settings) -> str:
    """Returns the stream that has these settings now: this one, or if that has results, a new one beside it."""
    with snapshot(database) as connection:
        others = {name: streams.find(connection, name) for name in streams.names(connection)}
    name, number = stream.name, 1
    while name in others and (taken := others[name] or stream).settings != settings:
        if name == stream.name and taken.cursor == taken.beginning:
            break
        name, number = f"{stream.name[:80]}-calibrated{f'-{number}' * (number > 1)}", number + 1
    reads_another = name != stream.source
    since = max(stream.beginning.timestamp, stream.pruned_before if name != stream.name else 0.0)
    create_stream(
        database,
        name,
        settings,
        source=stream.source if reads_another else None,
        since=since if reads_another else None,
    )
    return name
