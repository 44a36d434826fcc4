"""What the user of a stream should know, though nothing has failed."""

import math
import shlex

import sqlalchemy as sa

from ncc_pipeline.store import inbox, statistics
from ncc_pipeline.store.streams import Stream


def backfill_command(connection: sa.Connection, stream: Stream) -> str | None:
    """The command that takes in what came too late, if anything did."""
    period = inbox.too_late_period(connection, stream)
    if period is None:
        return None
    start, end = math.floor(period[0]), math.ceil(period[1])
    return f"ncc backfill --stream {shlex.quote(stream.name)} --from {start} --to {end}"


def faults(connection: sa.Connection, stream: Stream) -> list[str]:
    """Ways in which the results may differ from those of one clean run."""
    found = []
    if command := backfill_command(connection, stream):
        found.append(
            f"Some fragments changed too far behind the cursor for a run to repair. To take them in: {command}"
        )
    if exceptions := statistics.exceptions(connection, stream):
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
