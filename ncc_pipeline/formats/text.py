"""Open a file whatever its compression and encoding."""

import codecs
import gzip
import io
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO

from ncc_pipeline.errors import NccError

UNDECODABLE = "\ufffd"

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)


@contextmanager
def open_bytes(path: Path) -> Iterator[IO[bytes]]:
    try:
        with path.open("rb") as file:
            yield gzip.GzipFile(fileobj=file) if file.peek(2)[:2] == b"\x1f\x8b" else file  # type: ignore[misc]
    except (EOFError, zlib.error, gzip.BadGzipFile) as error:
        raise NccError(f"the compressed data is cut short or damaged ({error})") from None


def first_bytes(path: Path) -> bytes:
    with open_bytes(path) as file:
        return file.read(256)


@contextmanager
def open_text(path: Path, encoding: str | None = None) -> Iterator[IO[str]]:
    """Bytes that do not decode become UNDECODABLE, which matters only if they are in an id."""
    start = first_bytes(path)
    marked = next((name for mark, name in _MARKS if start.startswith(mark)), None)
    if start.count(0) > len(start) // 3:
        marked = marked or ("utf-16-be" if start[::2].count(0) > start[1::2].count(0) else "utf-16-le")
    with open_bytes(path) as file:
        try:
            text = io.TextIOWrapper(file, marked or encoding or "utf-8", errors="replace")
        except LookupError:
            raise NccError(f"there is no encoding {encoding!r}") from None
        with text:
            yield text
