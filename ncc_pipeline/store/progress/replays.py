"""Giving up what a replay has staged."""

import sqlalchemy as sa

from ncc_pipeline.store import streams
from ncc_pipeline.store.input import inbox
from ncc_pipeline.store.progress import checkpoints
from ncc_pipeline.store.results import decisions
from ncc_pipeline.store.streams import Stream


def unstage(connection: sa.Connection, stream: Stream) -> None:
    checkpoints.discard_staged(connection, stream.name)
    decisions.discard_staged(connection, stream.name)
    inbox.unstage(connection, stream)


def abandon(connection: sa.Connection, stream: Stream) -> Stream:
    """The results stay as they were, and the changes that it had taken in wait again."""
    unstage(connection, stream)
    cleared = dict.fromkeys(("replay_through", "backfill_from", "backfill_to"))
    return streams.update(connection, stream.name, cancelling=False, **cleared)
