"""Write a report in the format that a file's suffix names."""

from collections.abc import Callable
from pathlib import Path

from ncc_pipeline.errors import NccError
from ncc_pipeline.formats.writing import creating
from ncc_pipeline.operations.files import StitchedFile
from ncc_pipeline.report.content import Content, of_file, of_stream
from ncc_pipeline.store.database import Database
from ncc_pipeline.store.results.stored_results import ALWAYS, Period


def write_report(database: Database, stream: str, path: Path, period: Period = ALWAYS) -> tuple[str, ...]:
    """Returns the warnings that it shows."""
    return _write(path, lambda: of_stream(database, stream, period))


def write_file_report(done: StitchedFile, path: Path) -> None:
    _write(path, lambda: of_file(done))


def _write(path: Path, gather: Callable[[], Content]) -> tuple[str, ...]:
    if path.suffix.lower() == ".png":
        from ncc_pipeline.report.picture import write_picture as write
    elif path.suffix.lower() in (".html", ".htm"):
        from ncc_pipeline.report.page import write_page as write
    else:
        raise NccError(f"a report's name ends in .html or .png, which {path.name!r} does not")
    content = gather()
    with creating(path) as file:
        write(content, file)
    return content.warnings
