"""Open a file whatever its compression and encoding."""

import bz2
import codecs
import gzip
import io
import lzma
import re
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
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
_COMPRESSIONS = ((rb"\x1f\x8b", gzip.open), (rb"BZh[1-9](1AY|\x17rE)", bz2.open), (rb"\xfd7zXZ", lzma.open))
_WORKBOOK = "a workbook; save it as CSV"
_BINARIES = {
    rb"\xd0\xcf\x11\xe0": _WORKBOOK,
    rb"\x89PNG|\xff\xd8\xff|GIF8[79]a": "a picture",
    rb"....ftyp|RIFF....AVI|\x1aE\xdf\xa3": "a video; run a tracker on it first",
    rb"%PDF-": "a PDF document",
    rb"SQLite format": "an SQLite database; export its table as CSV",
    rb"\x89HDF|MATLAB \d": "an HDF5 or MATLAB file; save it as CSV or Parquet",
    rb"\x93NUMPY|\x80[\x02-\x05]": "a NumPy array or a pickle; save it as CSV or Parquet",
    rb"ARROW1": "an Arrow file; save it as Parquet",
    rb"\x28\xb5\x2f\xfd|7z\xbc\xaf|Rar!|.{257}ustar": "an archive of another kind than zip; unpack it",
}


@contextmanager
def open_bytes(path: Path) -> Iterator[IO[bytes]]:
    try:
        with path.open("rb") as file:
            start = file.peek(8)
            opener = next((opener for mark, opener in _COMPRESSIONS if re.match(mark, start)), None)
            with _only_member(file) if start.startswith(b"PK\x03\x04") else (opener or nullcontext)(file) as content:
                yield content  # type: ignore[misc]
    except (EOFError, zlib.error, gzip.BadGzipFile, lzma.LZMAError, zipfile.BadZipFile) as error:
        raise NccError(f"the compressed data is cut short or damaged ({error})") from None


def _only_member(file: IO[bytes]) -> IO[bytes]:
    try:
        archive = zipfile.ZipFile(file)
    except zipfile.BadZipFile:
        raise NccError("this is a workbook or a zip archive, and it is cut short or damaged") from None
    names = [name for name in archive.namelist() if not re.search(r"/$|^__MACOSX/|(^|/)\.", name)]
    if {"[Content_Types].xml", "mimetype"} & set(names):
        raise NccError(f"this is {_WORKBOOK}")
    if len(names) != 1:
        raise NccError(
            f"this zip archive holds {len(names)} files ({', '.join(map(repr, names[:5]))}); unpack the one to read"
        )
    try:
        return archive.open(names[0])
    except (RuntimeError, NotImplementedError) as error:
        raise NccError(f"this zip archive cannot be unpacked: {error}") from None


def refuse_binary(path: Path, encoding: str | None) -> None:
    for mark, kind in _BINARIES.items():
        if re.match(mark, first_bytes(path), re.DOTALL):
            raise NccError(f"this is a binary file: {kind}")
    with open_text(path, encoding) as text:
        start = text.read(4096).rstrip("\x1a\0")
    if (
        len(re.findall(r"[\0-\x08\x0e-\x19]", start)) > max(2, len(start) // 50)
        or start.count(UNDECODABLE) > len(start) // 3 + 20
    ):
        raise NccError("this is a binary file, and not text, JSON or Parquet")


def first_bytes(path: Path) -> bytes:
    with open_bytes(path) as file:
        return file.read(512)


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
