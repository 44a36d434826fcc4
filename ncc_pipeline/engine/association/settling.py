"""A window made from stored decisions, for a stream whose checkpoints were an earlier model's or were pruned."""

import numpy as np
import polars as pl

from ncc_pipeline.engine.association.batches import cost_alone
from ncc_pipeline.engine.association.solver.graph import EDGE, GONE, NONE, START, new_nodes
from ncc_pipeline.engine.association.window import Window
from ncc_pipeline.engine.models.interface import Model
from ncc_pipeline.fragments import Fragments
from ncc_pipeline.results import DECISIONS


def settled_window(usable: Fragments, decided: pl.DataFrame, model: Model, pruned_before: float) -> Window:
    """The decisions stand, and only the last fragment of each trajectory is open to a successor.

    `decided` also says when each one's trajectory `ends`. The duplicate of a fragment that is yet to
    come stands alone, until that one comes and takes it again.
    """
    place = ["fragment_id", "last_timestamp"]
    table = usable.table.join(decided.filter(pl.col("fate") != "rejected"), on=place, how="semi", maintain_order="left")
    rows = table.select("fragment_id").join(decided, on="fragment_id", maintain_order="left").with_row_index("row")
    rows = rows.join(rows.select(duplicate_of="fragment_id", host="row"), "duplicate_of", "left", maintain_order="left")
    hosts = rows["host"].cast(pl.Int32).fill_null(NONE).to_numpy()
    alone = rows["duplicate_of"].is_not_null().to_numpy() & (hosts == NONE)
    continued = rows["fragment_id"].is_in(rows["predecessor_id"].drop_nulls().implode())
    closed = (continued | (rows["ends"].fill_null(-np.inf) < pruned_before)).to_numpy() & ~alone

    summaries = model.summarise(usable.with_table(table))
    nodes = new_nodes(alone.astype(np.int64))
    nodes["time"], nodes["exceptions"] = summaries.outlines["time"], rows["exceptions"].to_numpy()
    nodes["column"] = np.select([alone, hosts != NONE], [START, NONE], GONE)
    nodes["host"] = np.where(closed & (hosts == NONE), GONE, hosts)
    edges = np.zeros(np.count_nonzero(alone), EDGE)
    edges["row"] = edges["column"] = np.flatnonzero(alone)
    edges["cost"] = np.maximum(0, -cost_alone(summaries.outlines[alone], model.settings))
    return Window(rows.select(DECISIONS.names()), nodes, edges, summaries, -np.inf)
