"""One batch of a stream: read its fragments, associate them, and write what was decided. Nothing here commits."""

from collections import Counter
from dataclasses import dataclass, field

import polars as pl

from ncc_pipeline.engine.association import checkpoint
from ncc_pipeline.engine.association.batches import Advance, advance
from ncc_pipeline.engine.association.window import Window
from ncc_pipeline.engine.jit import working_time
from ncc_pipeline.fragments import Fragments
from ncc_pipeline.pipeline.held_stream import HeldStream
from ncc_pipeline.store.input import inbox, stored_fragments
from ncc_pipeline.store.progress import checkpoints, runs
from ncc_pipeline.store.results import decisions
from ncc_pipeline.store.streams import Cursor


@dataclass
class Batches:
    held: HeldStream
    size: int
    outcomes: Counter[str] = field(default_factory=Counter)  # of the fragments of all batches so far

    def next_end(self, after: Cursor, until: float, *, cautious: bool = False) -> Cursor | None:
        held = self.held
        return stored_fragments.batch_end(held.connection, held.stream, after, until, self.size, cautious=cautious)

    def process(self, window: Window, after: Cursor, end: Cursor, *, store: bool) -> tuple[Advance, bytes | None]:
        """Also returns the digest of the checkpoint, if it is to `store` one. During a replay, all this is staged."""
        connection, stream, run, started = self.held.connection, self.held.stream, self.held.run, working_time()
        replay = stream.replay_through is not None
        inbox.take(connection, stream, after, end, staged=replay)
        batch = self._without_movers(stored_fragments.read(connection, stream, after, end), after)
        read = working_time()
        result = advance(window, batch, stream.settings)
        solved = working_time()
        if replay:
            decisions.unstage(connection, stream.name, result.revisions["fragment_id"])
            decisions.stage(connection, stream.name, pl.concat([result.decisions, result.revisions]))
        else:
            decisions.stage(connection, stream.name, result.revisions)
            revised = decisions.merge_staged(connection, stream.name)
            self.held.refresh_trajectories(revised, decisions.insert(connection, stream.name, result.decisions))
        digest, size = None, 0
        if store:
            state = checkpoint.to_bytes(result.window)
            digest, size = checkpoints.write(connection, stream.name, end, state, staged=replay)
        self.outcomes.update(result.outcomes)
        runs.count(connection, run, **{"replayed" if replay else "fragments": len(batch)})
        runs.log_batch(
            connection,
            run,
            cursor_timestamp=end.timestamp,
            replay=replay,
            fragments=len(batch),
            graph_nodes=result.graph_sizes[0].tolist(),
            graph_edges=result.graph_sizes[1].tolist(),
            checkpoint_bytes=size,
            seconds={"read": read - started, **result.seconds, "write": working_time() - solved},
        )
        return result, digest

    def _without_movers(self, batch: Fragments, after: Cursor) -> Fragments:
        """An edit of its last timestamp moves a fragment in the stream, and it must not be decided at both places.

        So it goes back to the inbox while its old place still awaits a replay: one behind this batch, or one that the
        replay under way may stop short of.
        """
        connection, stream, through = self.held.connection, self.held.stream, self.held.stream.replay_through
        old_places = {
            place
            for place in inbox.removals(connection, stream)
            if place <= after or (through is not None and place.timestamp > through and place <= stream.cursor)
        }
        present = batch.table.filter(pl.col("fragment_id").is_in([place.fragment_id for place in old_places]))
        places = [Cursor(*row) for row in present.select("last_timestamp", "fragment_id").rows()]
        if movers := [place for place in places if place not in old_places]:
            inbox.put_back(connection, stream, movers)
        return batch.with_table(batch.table.filter(~pl.col("fragment_id").is_in([name for _, name in movers])))
