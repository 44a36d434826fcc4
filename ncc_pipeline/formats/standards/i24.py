"""I-24 MOTION's JSON: a document per fragment or trajectory, in one array or one to a line."""

import itertools
import json
import re
from collections.abc import Iterable, Iterator
from typing import IO, Any

import numpy as np
import polars as pl

from ncc_pipeline.errors import NccError
from ncc_pipeline.formats.assembly.points import Tally
from ncc_pipeline.formats.cells import limits
from ncc_pipeline.formats.cells.tables import ROW
from ncc_pipeline.fragments import TEXTS, Array
from ncc_pipeline.results import Stitched

_BLOCK = 4 << 20  # characters
_BATCH_POINTS = 1_000_000
_BETWEEN = re.compile(r"[\s,\x1a\ufeff]*")
_ARRAYS = {"timestamp": "timestamp", "x": "x_position", "y": "y_position"}
_SCALARS = {"length": "length", "width": "width", "direction": "direction", "confidence": "detection_confidence"}
_WRAPPERS = {"$oid": str, "$numberLong": int, "$numberInt": int, "$numberDouble": float}


def read_batches(text: IO[str], tally: Tally) -> Iterator[pl.DataFrame]:
    """Rows of points. No fragment spans two batches, and no id is twice in one.

    What comes before a break in the file is yielded before the error is raised.
    """
    held: dict[str, dict[str, Any]] = {}
    points = 0
    try:
        for number, document in enumerate(documents(text), 1):
            fragment = _fragment(document, number, tally)
            if fragment is None:
                continue
            if fragment["fragment_id"] in held or points > _BATCH_POINTS:
                yield _rows(list(held.values()))
                held, points = {}, 0
            held[fragment["fragment_id"]] = fragment
            points += len(fragment["x"])
    except NccError:
        if held:
            yield _rows(list(held.values()))
        raise
    if held:
        yield _rows(list(held.values()))


def is_a_fragment(document: Any) -> bool:
    """As opposed to a row with a single point."""
    values = {key.strip().lower(): value for key, value in document.items()} if isinstance(document, dict) else {}
    return any(isinstance(values.get(key), list) for key in _ARRAYS.values())


def _unwrap(document: dict[str, Any]) -> Any:
    """MongoDB's extended JSON."""
    if len(document) == 1:
        for key, value in document.items():
            if key in _WRAPPERS and isinstance(value, str):
                return _WRAPPERS[key](value)
    return document


def documents(text: IO[str]) -> Iterator[Any]:
    """The standard decoder over a sliding buffer. Unlike streaming parsers, it takes the NaN that Python writes."""
    decoder = json.JSONDecoder(object_hook=_unwrap)
    buffer, place, passed, lines, count, in_array, ended = "", 0, 0, 0, 0, False, False

    def broken(at: int, cause: str) -> NccError:
        line = lines + buffer.count("\n", 0, at) + 1
        where = f"line {line}, character {passed + at:,} of the file"
        return NccError(f"the JSON breaks at {where}, after {count:,} whole fragments: {cause}")

    while True:
        place = _BETWEEN.match(buffer, place).end()  # type: ignore[union-attr]
        if buffer.startswith("]" if in_array else "[", place):
            place, in_array = place + 1, not in_array
            continue
        try:
            document, place = decoder.raw_decode(buffer, place)
        except json.JSONDecodeError as error:
            cut_short = error.pos > len(buffer) - 16 or error.msg.startswith("Unterminated")
            if not cut_short:
                raise broken(error.pos, error.msg.lower()) from None
            if ended:
                if in_array or place < len(buffer):
                    raise broken(len(buffer), "the file is cut short") from None
                return
            if len(buffer) - place > limits.DOCUMENT:
                raise limits.exceeded(f"the JSON value after {count:,} others", limits.DOCUMENT) from None
            passed, lines = passed + place, lines + buffer.count("\n", 0, place)
            more = text.read(min(max(_BLOCK, len(buffer) - place), limits.DOCUMENT // 2))
            buffer, place, ended = buffer[place:] + more, 0, not more
        except RecursionError:
            raise limits.exceeded("a value", limits.NESTING, "levels of nesting") from None
        except ValueError as error:
            raise broken(place, str(error)) from None
        else:
            count += 1
            yield document


def _fragment(document: Any, number: int, tally: Tally) -> dict[str, Any] | None:
    document = {key.strip().lower(): value for key, value in document.items()} if isinstance(document, dict) else {}
    arrays = {field: document.get(key) for field, key in _ARRAYS.items()}
    lengths = {len(array) if isinstance(array, list) else 0 for array in arrays.values()}
    identity = document.get("_id", document.get("id"))
    if not all(isinstance(array, list) for array in arrays.values()):
        reason = "a document without the arrays timestamp, x_position and y_position"
    elif len(lengths) > 1 or 0 in lengths:
        reason = "arrays that are empty or differ in length"
    elif not isinstance(identity, str | int):
        reason = "a document without an _id"
    else:
        kind = document.get("coarse_vehicle_class", document.get("class"))
        return {
            ROW: number,
            "fragment_id": _as_text(identity),
            "object_class": None if kind is None else _as_text(kind),
            "sensor": None if document.get("sensor") is None else _as_text(document["sensor"]),
            **{field: _floats(array) for field, array in arrays.items() if array is not None},
            **{field: _typical(document.get(key)) for field, key in _SCALARS.items()},
        }
    tally.read += max(1, *lengths)
    tally.refuse(reason, max(1, *lengths), f"document {number}")
    return None


def _as_text(value: Any) -> str:
    return str(value).encode(errors="backslashreplace").decode()


def _floats(values: list[Any]) -> Array:
    try:
        return np.fromiter(values, np.float64, len(values))
    except (TypeError, ValueError, OverflowError):
        return pl.Series([str(value) for value in values]).cast(pl.Float64, strict=False).to_numpy()


def _typical(value: Any) -> float:
    values = _floats(value if isinstance(value, list) else [value])
    values = values[np.isfinite(values)]
    return float(np.median(values) if len(values) > 1 else values[0]) if len(values) else np.nan


def _rows(fragments: list[dict[str, Any]]) -> pl.DataFrame:
    schema = {ROW: pl.Int64, **dict.fromkeys(("fragment_id", *TEXTS), pl.String), **dict.fromkeys(_SCALARS, pl.Float64)}
    scalars = pl.DataFrame({name: [fragment[name] for fragment in fragments] for name in schema}, schema=schema)
    owners = np.repeat(np.arange(len(fragments)), [len(fragment["x"]) for fragment in fragments])
    arrays = {field: np.concatenate([fragment[field] for fragment in fragments]) for field in _ARRAYS}
    return scalars[owners].with_columns(**arrays)


def write(results: Iterable[Stitched], file: IO[bytes], *, lines: bool) -> None:
    described = itertools.chain.from_iterable(_trajectory_documents(result) for result in results)
    write_documents(described, file, lines=lines)


def write_documents(texts: Iterable[str], file: IO[bytes], *, lines: bool) -> None:
    file.write(b"" if lines else b"[\n")
    for number, document in enumerate(texts):
        file.write((document + "\n" if lines else ",\n" * bool(number) + document).encode())
    file.write(b"" if lines else b"\n]\n")


def _trajectory_documents(result: Stitched) -> list[str]:
    members = (
        result.links.sort("last_timestamp", "fragment_id").group_by("trajectory_id").agg(fragment_ids="fragment_id")
    )
    paths = result.points.group_by("trajectory_id").agg(
        "timestamp",
        "filled",
        x_position="x",
        y_position="y",
        starting_x=pl.col("x").first(),
        ending_x=pl.col("x").last(),
        direction=pl.when(pl.col("x").last() < pl.col("x").first()).then(-1).otherwise(1),
    )
    described = result.trajectories.join(members, on="trajectory_id", maintain_order="left")
    described = described.join(paths, on="trajectory_id", maintain_order="left")
    return described.rename({"trajectory_id": "_id"}).drop("fragments", "points").write_ndjson().split("\n")[:-1]
