"""What the user of a stream should know, though nothing has failed."""

import logging
import math
import re
import shlex
import time

import sqlalchemy as sa

from ncc_pipeline.pipeline.table import survey
from ncc_pipeline.store import streams
from ncc_pipeline.store.input import inbox
from ncc_pipeline.store.streams import Stream
from ncc_pipeline.store.upkeep import statistics

_RECENT = 3600.0  # seconds of data time
_FORGOTTEN_AFTER = 600.0  # seconds

log = logging.getLogger(__name__)


class Warner:
    """A follower meets the same cause round after round. It is told once, and again only if it went away meanwhile."""

    def __init__(self) -> None:
        self._last_met: dict[str, float] = {}

    def warn(self, stream: str, notice: str) -> None:
        now, cause = time.monotonic(), re.sub(r"[\d,]+|\(first: .*", "", notice)
        self._last_met = {each: at for each, at in self._last_met.items() if now - at < _FORGOTTEN_AFTER}
        if cause not in self._last_met:
            log.warning("Stream %r: %s", stream, notice)
        self._last_met[cause] = now


def recent(stream: Stream) -> float:
    """The time from which a failing certificate needs attention. One car that stood for long is soon history."""
    return stream.cursor.timestamp - _RECENT


def tell(connection: sa.Connection, stream: Stream, warner: Warner, since: float) -> None:
    for notice in (*faults(connection, stream, since), *cautions(connection, stream)):
        warner.warn(stream.name, notice)
    if (source := streams.get(connection, stream.source)).feed:
        for notice in survey.cautions(connection, source):
            warner.warn(source.name, notice)


def backfill_command(connection: sa.Connection, stream: Stream) -> str | None:
    """The command that takes in what came too late, if anything did."""
    period = inbox.too_late_period(connection, stream)
    if period is None:
        return None
    start, end = math.floor(period[0]), math.ceil(period[1])
    return f"ncc backfill --stream {shlex.quote(stream.name)} --from {start} --to {end}"


def faults(connection: sa.Connection, stream: Stream, since: float = 0.0) -> list[str]:
    """Ways in which the results may differ from those of one clean run. The certificate is judged from `since`."""
    found = []
    if command := backfill_command(connection, stream):
        found.append(
            f"Some fragments changed too far behind the cursor for a run to repair. To take them in: {command}"
        )
    if exceptions := statistics.exceptions(connection, stream, since):
        found.append(
            f"The certificate fails: links may have been lost to the horizon at {exceptions:,} fragments."
            " Make a stream with --source and a longer --max-fragment-duration, which `ncc calibrate` finds."
        )
    return found


def cautions(connection: sa.Connection, stream: Stream) -> list[str]:
    found = list(stream.misfits)
    if ahead := statistics.ahead_of_the_clock(connection, stream):
        found.append(
            f"{ahead:,} fragments end in the future by the server's clock, and wait. Check the tracker's clock."
        )
    if inbox.fixed_period(connection, stream):
        found.append(
            "Some fragments came after their time was pruned. They stay `too_late`; another stream can take them."
        )
    return found
