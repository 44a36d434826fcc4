"""Instants as users give and read them."""

import math
from datetime import UTC, datetime

from ncc_pipeline.errors import NccError

Instant = float | str | datetime

MILLISECONDS_FROM = 1e11  # the year 5138 in seconds, 1973 in milliseconds


def epoch_seconds(instant: Instant | None, default: float) -> float:
    """From epoch seconds or ISO 8601. A time without a zone is UTC."""
    if instant is None:
        return default
    if isinstance(instant, datetime):
        return (instant if instant.tzinfo else instant.replace(tzinfo=UTC)).timestamp()
    try:
        seconds = float(instant)
    except ValueError:
        try:
            return epoch_seconds(datetime.fromisoformat(str(instant).strip()), default)
        except ValueError:
            seconds = math.nan
    if math.isnan(seconds):
        raise NccError(f"{instant!r} is not a time: give epoch seconds, or ISO 8601 such as 2024-05-01T06:30:00Z")
    if MILLISECONDS_FROM <= seconds < math.inf:
        raise NccError(f"{instant!r} looks like milliseconds: give epoch seconds")
    return seconds


def iso(seconds: float) -> str:
    return datetime.fromtimestamp(seconds, UTC).isoformat(timespec="milliseconds").replace("+00:00", "Z")
