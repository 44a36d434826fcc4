"""Names for new fragments. An id at another time is another fragment, and a stored one keeps its name for good."""

import re

import polars as pl
import sqlalchemy as sa

from ncc_pipeline.fragments import LONGEST_ID
from ncc_pipeline.store.input import uses
from ncc_pipeline.store.streams import Stream

_ROOM_FOR_A_NUMBER = 16  # characters


def stem_of(name: str, track: str) -> str:
    """`7@north#3` of the track 7 is the third use of the stem `7@north`."""
    return track + re.sub(r"(#\d+)+$", "", name[len(track) :]) if name.startswith(track) else name


def with_free_names(connection: sa.Connection, stream: Stream, new: pl.DataFrame, was_used: pl.Series) -> pl.DataFrame:
    """The table of new fragments, in which those whose id `was_used` count on from its last use: `7#2`, `7#3`.

    Hold the lock for loading until they are stored.
    """
    was_split = pl.col("fragment_id") != pl.col("track_id")
    is_doubtful = was_used | was_split.any().over("track_id")
    doubtful = new.with_row_index("place").filter(is_doubtful).sort("first_timestamp", "fragment_id")
    if doubtful.is_empty():
        return new
    stems = _stems(connection, stream, doubtful)
    numbers = uses.latest_numbers(connection, stream.name, dict(zip(stems, doubtful["track_id"])))
    names = new["fragment_id"].to_list()
    given, unnamed = set(new.filter(~is_doubtful)["fragment_id"]), list(zip(doubtful["place"], stems))
    while unnamed:  # more than once where a stem itself is taken, or its uses came out of order
        for place, stem in unnamed:
            number = numbers[stem] = numbers.get(stem, 0) + 1
            is_plain = number == 1 and len(stem) <= LONGEST_ID
            names[place] = stem if is_plain else f"{stem[: LONGEST_ID - _ROOM_FOR_A_NUMBER]}#{number}"
        taken = uses.named(connection, stream.name, [names[place] for place, _ in unnamed])
        unnamed = _clashing(unnamed, names, set(taken), given, numbers)
    return new.with_columns(fragment_id=pl.Series(names))


def _stems(connection: sa.Connection, stream: Stream, new: pl.DataFrame) -> list[str]:
    """As in a file, the plain id is that of the first camera that had it."""
    first_cameras = uses.named(connection, stream.name, new.drop_nulls("sensor")["track_id"].unique().to_list())
    stems = []
    for name, track, sensor in new.select("fragment_id", "track_id", "sensor").rows():
        stem, first = stem_of(name, track), first_cameras.get(track)
        if first and sensor and stem in (track, f"{track}@{sensor}"):
            stem = track if sensor == first else f"{track}@{sensor}"
        stems.append(stem)
    return stems


def _clashing(
    tried: list[tuple[int, str]], names: list[str], taken: set[str], given: set[str], numbers: dict[str, int]
) -> list[tuple[int, str]]:
    """Those that must try again: each whose name is not free, and the later uses of its stem, to stay in order."""
    again, stuck = [], set[str]()
    for place, stem in tried:
        if stem in stuck:
            numbers[stem] -= 1
        elif names[place] in taken or names[place] in given:
            stuck.add(stem)
        else:
            given.add(names[place])
            continue
        again.append((place, stem))
    return again
