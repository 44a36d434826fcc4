"""Drop old fragments, and old results, beside a live feed."""

import math
from dataclasses import dataclass

import sqlalchemy as sa

from ncc_pipeline.errors import NccError
from ncc_pipeline.pipeline.progress import Progress, silent
from ncc_pipeline.settings import horizon
from ncc_pipeline.store import checkpoints, inbox, locks, pruning, runs, streams
from ncc_pipeline.store.database import Database, connect
from ncc_pipeline.store.pruning import Family
from ncc_pipeline.store.streams import Cursor, Stream

_GRACE = 60.0  # seconds behind a live stream's clock in which late fragments can still be repaired


@dataclass(frozen=True)
class Pruning:
    """What ends before `before` goes: `fragments`, of which `undecided` came too late, and `trajectories`."""

    before: float
    fragments: int
    undecided: int
    trajectories: int
    held_back: bool  # by trajectories that are still open, or fragments that still wait


def plan(database: Database, name: str, before: float, *, results: bool) -> Pruning:
    with connect(database) as connection:
        members = _members(connection, name)
        safe = min(before, *(_safe_before(connection, member) for member in members))
        fragments, undecided, trajectories = pruning.count(connection, _family(members), safe)
        return Pruning(safe, fragments, undecided, trajectories * results, safe < before)


def prune(
    database: Database, name: str, before: float, *, results: bool, progress: Progress = silent
) -> tuple[int, int]:
    """Returns how many fragments and trajectories went. If it is stopped, run it again."""
    with connect(database) as connection:
        family = _family(_members(connection, name))
        for reader in family.family:
            locks.lock_stream(connection, reader)
        members = _members(connection, name)
        before = min(before, *(_safe_before(connection, member) for member in members))
        if before <= 0:
            return 0, 0
        for member in members:
            with runs.logged(connection, member.name, "prune"):
                _settle(connection, member, before)
    # What is settled no run touches, so the streams can go on meanwhile.
    with connect(database) as connection:
        connection.execute(sa.text("SET enable_seqscan = off"))
        fragments = trajectories = 0
        after: Cursor | None = Cursor(-math.inf, "")
        while after:
            dropped, after = pruning.drop_fragments(connection, family, before, after)
            connection.commit()
            fragments += dropped
            progress("pruning", dropped, None)
        for member in members:
            inbox.forget_withdrawn(connection, streams.get(connection, member.name))
        while results and (dropped := pruning.drop_trajectories(connection, family, before)):
            connection.commit()
            trajectories += dropped
        while results and pruning.forget_fragments(connection, family, before):
            connection.commit()
        if results:
            pruning.drop_log(connection, family, before)
        connection.commit()
        return fragments, trajectories


def by_retention(stream: Stream) -> list[tuple[float, bool]]:
    """What its settings let go: times to prune before, and whether results go too."""
    periods = ((stream.settings.retention, False), (stream.settings.result_retention, True))
    own = stream.source == stream.name
    return [(stream.cursor.timestamp - seconds, results) for seconds, results in periods if own and seconds is not None]


def _members(connection: sa.Connection, name: str) -> list[Stream]:
    stream = streams.get(connection, name)
    if stream.source != name:
        raise NccError(f"stream {name!r} reads the fragments of {stream.source!r}; prune that one, which prunes both")
    return [stream, *(streams.get(connection, reader) for reader in sorted(streams.readers(connection, name)))]


def _family(members: list[Stream]) -> Family:
    return Family(members[0].name, [member.name for member in members])


def _safe_before(connection: sa.Connection, stream: Stream) -> float:
    if stream.replay_through is not None and not locks.is_busy(connection, stream.name):
        raise NccError(f"stream {stream.name!r} is in a replay; let `ncc run` finish it, or `ncc backfill --cancel`")
    reach = horizon(stream.settings)
    if stream.cursor == stream.beginning:
        return stream.beginning.timestamp
    late = inbox.late_period(connection, stream)
    limits = [stream.clock - reach - _GRACE, math.nextafter(stream.cursor.timestamp, math.inf)]
    return max(stream.beginning.timestamp, min(*limits, late[0] - reach if late else math.inf))


def _settle(connection: sa.Connection, stream: Stream, before: float) -> None:
    """Prices depend on the horizon before a fragment, so for that long after `before` they cannot be had again."""
    reach = horizon(stream.settings)
    if before <= max(stream.pruned_before, stream.beginning.timestamp):
        return
    fixed = max(stream.fixed_before, min(before + reach, math.nextafter(stream.cursor.timestamp, math.inf)))
    # These could still change what is now fixed.
    checkpoints.discard_between(connection, stream.name, stream.beginning, Cursor(fixed + reach, ""))
    cursor = max(stream.cursor, Cursor(fixed, ""))
    streams.update(
        connection,
        stream.name,
        pruned_before=before,
        fixed_before=fixed,
        settled_before=max(stream.settled_before, fixed),
        cursor_timestamp=cursor.timestamp,
        cursor_fragment_id=cursor.fragment_id,
    )
