"""Drop old fragments, and old results, beside a live feed."""

import logging
import math
import shlex
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import polars as pl
import sqlalchemy as sa

from ncc_pipeline.errors import NccError
from ncc_pipeline.pipeline.progress import Progress, silent
from ncc_pipeline.settings import horizon
from ncc_pipeline.store import locks, streams
from ncc_pipeline.store.database import Database, connect
from ncc_pipeline.store.input import held_rows, inbox, uses
from ncc_pipeline.store.progress import checkpoints, runs
from ncc_pipeline.store.streams import Cursor, Stream
from ncc_pipeline.store.upkeep import pruning
from ncc_pipeline.store.upkeep.pruning import Family

_GRACE = 60.0  # seconds behind a live stream's clock in which late fragments can still be repaired

log = logging.getLogger(__name__)

Results = bool | Sequence[str]  # whether trajectories go too, or in which streams of the family they do


class Step(NamedTuple):
    source: str
    before: float
    results: Results


@dataclass(frozen=True)
class Pruning:
    """What ends before `before` goes: `fragments`, of which `undecided` came too late, and `trajectories`."""

    before: float
    fragments: int
    undecided: int
    trajectories: int
    held_back: str | None  # why that is earlier than was asked


def plan(database: Database, name: str, before: float, *, results: Results) -> Pruning:
    with connect(database) as connection:
        members = _members(connection, name)
        safe, slowest = _safe_before(connection, members)
        counts = pruning.count(connection, _family(members), min(before, safe), _losing_results(members, results))
        if safe >= before:
            return Pruning(before, *counts, None)
        if slowest.paused and (slowest.name != name or all(member.paused for member in members)):
            return Pruning(safe, *counts, _held_by_a_pause(slowest))
        return Pruning(
            safe, *counts, f"Trajectories that are open, and what stream {slowest.name!r} has yet to take in, stay."
        )


def prune(
    database: Database, name: str, before: float, *, results: Results, progress: Progress = silent
) -> tuple[int, int]:
    """Returns how many fragments and trajectories went. If it is stopped, run it again."""
    with connect(database) as connection:
        family = _family(_members(connection, name))
        for reader in family.family:
            locks.lock_stream(connection, reader)
        with locks.reading_table(connection, name):
            members = _members(connection, name)
            before = min(before, _safe_before(connection, members)[0])
            if before <= 0:
                return 0, 0
            for member in members:
                with runs.logged(connection, member.name, "prune"):
                    _settle(connection, member, before)
    # What is settled no run touches, so the streams can go on meanwhile.
    with connect(database) as connection:
        connection.execute(sa.text("SET enable_seqscan = off"))
        fragments = 0
        after: Cursor | None = Cursor(-math.inf, "")
        while after:
            dropped, after = pruning.drop_fragments(connection, family, before, after)
            connection.commit()
            fragments += dropped
            progress("pruning", dropped, None)
        for member in members:
            inbox.forget_withdrawn(connection, streams.get(connection, member.name))
        losing = _losing_results(members, results)
        trajectories = _drop_results(connection, family, losing, before) if losing else 0
        connection.commit()
        return fragments, trajectories


def _drop_results(connection: sa.Connection, family: Family, losing: list[str], before: float) -> int:
    earlier = {name: streams.get(connection, name).forgotten_before for name in losing}
    trajectories = 0
    while dropped := pruning.drop_trajectories(connection, family, before, losing):
        connection.commit()
        trajectories += dropped
    for name, since in earlier.items():
        pruning.drop_exclusions(connection, family, name, since, before)
        streams.update(connection, name, forgotten_before=max(since, before))
    pruning.drop_log(connection, losing, before)
    connection.commit()
    members = streams.family(connection, family.stream)
    unneeded_before = min(max(member.forgotten_before, member.beginning.timestamp) for member in members)
    while pruning.forget_fragments(connection, family, unneeded_before):
        connection.commit()
    return trajectories


def fragment_age(stream: Stream) -> float | None:
    """At which its own settings let a fragment go. Results cannot go before their fragments."""
    return min(filter(None, (stream.settings.retention, stream.settings.result_retention)), default=None)


def due(database: Database, name: str, progress: Progress = silent) -> list[Step]:
    """What the retentions of a stream's family let go. Fragments stay for the longest, and results for their own.

    A source that is paused beside a reader that is not first stitches what it is about to lose.
    """
    with connect(database) as connection:
        members = streams.family(connection, streams.get(connection, name).source)
    source, newest = members[0], max(member.cursor.timestamp for member in members)
    if fragment_age(source) is None:
        return []
    age = max(filter(None, map(fragment_age, members)))
    needed = min(newest, newest - age + 2 * horizon(source.settings) + _GRACE)
    if source.paused and source.cursor.timestamp < needed and not all(member.paused for member in members):
        from ncc_pipeline.pipeline import jobs  # which takes seconds to import

        log.info("Stream %r is paused, and first stitches the fragments that are about to go", source.name)
        jobs.run(database, source.name, until=needed, progress=progress)
    losing: dict[float, list[str]] = {age: []}
    for member in members:
        if member.settings.result_retention:
            losing.setdefault(max(age, member.settings.result_retention), []).append(member.name)
    return [Step(source.name, newest - seconds, names) for seconds, names in sorted(losing.items())]


def hindrances(connection: sa.Connection, stream: Stream) -> list[str]:
    """What keeps a stream's retention from working."""
    source, *readers = members = streams.family(connection, stream.source)
    if fragment_age(source) is None:
        idle = f"Its retention does nothing while stream {source.name!r}, whose fragments it reads, has none."
        return [idle] * (fragment_age(stream) is not None)
    paused = [source] if all(member.paused for member in members) else [each for each in readers if each.paused]
    return [_held_by_a_pause(each) for each in paused if stream.name in (each.name, source.name)]


def _held_by_a_pause(stream: Stream) -> str:
    name = shlex.quote(stream.name)
    return (
        f"Stream {stream.name!r} is paused, and nothing that it has yet to take in is pruned."
        f" For the retention to go on: ncc stream resume {name}, or ncc stream drop {name}"
    )


def _members(connection: sa.Connection, name: str) -> list[Stream]:
    stream = streams.get(connection, name)
    if stream.source != name:
        raise NccError(f"stream {name!r} reads the fragments of {stream.source!r}; prune that one, which prunes both")
    return streams.family(connection, name)


def _family(members: list[Stream]) -> Family:
    return Family(members[0].name, [member.name for member in members])


def _losing_results(members: list[Stream], results: Results) -> list[str]:
    return [member.name for member in members if results is True or member.name in (results or ())]


def _safe_before(connection: sa.Connection, members: list[Stream]) -> tuple[float, Stream]:
    """The time before which no stream of the family needs its fragments, and the one that sets it."""
    source = members[0]
    # A stored fragment whose track has begun again will grow.
    under_way = held_rows.under_way(connection, source.name).with_columns(fragment_id="track_id")
    growing = uses.near(connection, source.name, under_way).filter(pl.col("kind") == "stored")["last_timestamp"]
    limits = [(_done_before(connection, member, min(growing, default=math.inf)), member) for member in members]
    return min(limits, key=lambda limit: limit[0])


def _done_before(connection: sa.Connection, stream: Stream, changing_from: float) -> float:
    if stream.replay_through is not None and not locks.is_busy(connection, stream.name):
        raise NccError(f"stream {stream.name!r} is in a replay; let `ncc run` finish it, or `ncc backfill --cancel`")
    if stream.cursor == stream.beginning:
        return stream.beginning.timestamp
    reach, late = horizon(stream.settings), inbox.late_period(connection, stream)
    changing_from = min(changing_from, late[0] if late else math.inf)
    limits = [stream.clock - reach - _GRACE, math.nextafter(stream.cursor.timestamp, math.inf), changing_from - reach]
    return max(stream.beginning.timestamp, min(limits))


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
