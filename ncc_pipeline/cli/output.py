"""Tables and progress bars."""

import json
import logging
import threading
import time
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from typing import Any

import click

from ncc_pipeline.pipeline.progress import Progress

_UNITS = {"reconstructing": " trajectories", "exporting": " trajectories"}
_SECONDS_BETWEEN_REPEATS = 600.0


class Messages(logging.Handler):
    """The log, on stderr. A follower meets the same cause every round, so repeats are held back for a while."""

    def __init__(self) -> None:
        super().__init__()
        self._said: dict[str, float] = {}

    def emit(self, record: logging.LogRecord) -> None:
        now, message = time.monotonic(), record.getMessage()
        self._said = {kind: at for kind, at in self._said.items() if now - at < _SECONDS_BETWEEN_REPEATS}
        if record.levelno < logging.WARNING:
            click.echo(message, err=True)
        elif self._said.setdefault(message, now) == now:
            click.echo(f"Warning: {shown(message)}", err=True)


@contextmanager
def progress_bars() -> Iterator[Progress]:
    """One bar per phase, on a terminal only."""
    from tqdm import tqdm

    bars: dict[str, Any] = {}
    lock = threading.Lock()  # reconstruction reports from several threads
    with ExitStack() as stack:

        def advance(phase: str, done: int, total: int | None) -> None:
            with lock:
                if phase not in bars:
                    bar = tqdm(desc=phase, total=total, unit=_UNITS.get(phase, " fragments"), disable=None, leave=False)
                    bars[phase] = stack.enter_context(bar)
                bars[phase].update(done)

        yield advance


def shown(value: Any) -> str:
    """Control characters in an id must not reach the terminal."""
    if isinstance(value, bool) or value is None:
        return {True: "yes", False: "no", None: "-"}[value]
    if isinstance(value, int):
        return f"{value:,}"
    text = f"{value:.4f}".rstrip("0").rstrip(".") if isinstance(value, float) else str(value)
    return text if text.isprintable() else repr(text)


def print_table(rows: Sequence[Sequence[Any]], indent: str = "") -> None:
    cells = [[shown(value) for value in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells)]
    for row in cells:
        click.echo(indent + "  ".join(cell.ljust(width) for cell, width in zip(row, widths)).rstrip())


def print_json(value: Any) -> None:
    click.echo(json.dumps(value, indent=2))


def outcomes_in_words(counts: Mapping[str, Any]) -> str:
    return ", ".join(f"{counts[name]:,} {name}" for name in ("links", "duplicates", "excluded", "rejected"))


def table_in_words(table: Mapping[str, Any]) -> str:
    """What a user's table holds that its stream does not."""
    if table["unread"] is None:
        return f"{table['name']}: not checked"
    labels = {
        "behind_look_back": "behind the look-back",
        "in_future": "in the future",
        "undated": "without a time",
        "refused": "refused",
    }
    counts = [f"{table['unread']:,} rows unread", *(f"{table[key]:,} {labels[key]}" for key in labels if table[key])]
    trim = f"may be trimmed before {table['trim_before']}" if table["trim_before"] else "may not be trimmed yet"
    return f"{table['name']}: {', '.join(counts)}; {table['tracks_under_way']:,} tracks under way; {trim}"
