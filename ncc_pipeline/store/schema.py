"""The tables. Views and triggers are defined in the migrations alone."""

from typing import Any

import sqlalchemy as sa
from sqlalchemy.dialects.postgresql import ARRAY, JSONB, TSTZRANGE

REVISION = "0003"

metadata = sa.MetaData(schema="ncc")

_NAME = sa.Text(collation="C")  # so that every server sorts ids alike
_FLOAT = sa.Double[float]()
_FLOATS, _REALS = ARRAY(_FLOAT), ARRAY(sa.REAL[float]())
_INSTANT = sa.DateTime(timezone=True)


def _required(name: str, kind: Any, comment: str, *extra: Any, default: str | None = None) -> sa.Column[Any]:
    server_default = {"server_default": sa.text(default)} if default else {}
    return sa.Column(name, kind, *extra, nullable=False, comment=comment, **server_default)  # type: ignore[arg-type]


def _optional(name: str, kind: Any, comment: str, *extra: Any) -> sa.Column[Any]:
    return sa.Column(name, kind, *extra, comment=comment)


def _stream(*, enforced: bool = True) -> sa.Column[Any]:
    reference = [sa.ForeignKey("streams.name", ondelete="CASCADE")] if enforced else []
    return _required("stream", _NAME, "Name of the stream.", *reference)


def _where(condition: str) -> dict[str, Any]:
    return {"postgresql_where": sa.text(condition)}


# Keys lead with the id, not the stream. While a stream is new the planner takes it for empty, and
# would look ids up by scanning any index that starts with the stream.

streams = sa.Table(
    "streams",
    metadata,
    _required("name", _NAME, "Name of the stream."),
    _optional(
        "source", _NAME, "The stream whose fragments this one reads, if not its own.", sa.ForeignKey("streams.name")
    ),
    _required("since", _FLOAT, "Fragments of the source that end before this are left out.", default="0"),
    _required("settings", JSONB(), "Every setting, fixed once the stream has begun."),
    _required("created_at", _INSTANT, "When the stream was registered.", default="now()"),
    _optional("cursor_timestamp", _FLOAT, "Last timestamp of the newest fragment processed."),
    _optional("cursor_fragment_id", _NAME, "Id of that fragment."),
    _optional("clock", _FLOAT, "Data time up to which the input counts as complete; Infinity after a final run."),
    _optional("replay_through", _FLOAT, "Set during a replay: the data time that it must pass."),
    _optional("backfill_from", _FLOAT, "Set during a backfill: the start of its period."),
    _optional("backfill_to", _FLOAT, "Set during a backfill: the end of its period."),
    _required("paused", sa.Boolean(), "Scheduled runs and followers pass it by.", default="false"),
    _required("cancelling", sa.Boolean(), "The replay under way is to be given up.", default="false"),
    _required("model_revision", sa.Integer(), "Of the model that decides its fragments.", default="1"),
    _required("settled_before", _FLOAT, "Decisions before this are pruned, or an earlier model's.", default="0"),
    _required(
        "fixed_before", _FLOAT, "Decisions before this cannot be made again, for want of fragments.", default="0"
    ),
    _required("pruned_before", _FLOAT, "Trajectories that end before this may have lost their fragments.", default="0"),
    _optional("feed", JSONB(), "The user's table that it takes its fragments from, and how to read that."),
    _optional("fed_through", _FLOAT, "The time up to which that table has been read."),
    _optional("fed_at", _INSTANT, "When new rows were last found there."),
    _optional("misfits", ARRAY(sa.Text()), "Ways in which its recent fragments contradict its model."),
    _required("forgotten_before", _FLOAT, "Trajectories that end before this were pruned too.", default="0"),
    sa.PrimaryKeyConstraint("name"),
    sa.CheckConstraint("char_length(name) BETWEEN 1 AND 100", name="stream_name_has_1_to_100_characters"),
    sa.CheckConstraint("source IS NOT NULL OR since = 0", name="since_needs_a_source"),
    comment="Independent sequences of fragments, with their settings and progress.",
)

fragments = sa.Table(
    "fragments",
    metadata,
    _required("stream", _NAME, "Name of the stream. A new name starts a stream.", default="'default'"),
    _required("fragment_id", _NAME, "Unique within the stream."),
    _required("timestamps", _FLOATS, "Epoch seconds of each point."),
    _optional("x", _FLOATS, "Position along the road, on the ground, or across the image."),
    _optional("y", _FLOATS, "Position across the road, on the ground, or down the image."),
    _optional("length", _FLOAT, "Size along x."),
    _optional("width", _FLOAT, "Size along y."),
    _optional("direction", sa.SmallInteger(), "1 towards greater x, -1 towards lesser."),
    _optional("object_class", sa.Text(), "What the tracker took the object for."),
    _optional("confidence", _FLOAT, "The detector's confidence, from 0 to 1."),
    _optional("lengths", _FLOATS, "Size along x at each point, for boxes in an image."),
    _optional("widths", _FLOATS, "Size along y at each point, for boxes in an image."),
    _optional("first_timestamp", _FLOAT, "Derived: the least usable timestamp."),
    _optional("last_timestamp", _FLOAT, "Derived: the greatest usable timestamp."),
    _optional("points", sa.Integer(), "Derived: the number of timestamps."),
    _optional("rejection", sa.Text(), "Derived: why the row cannot take a place in the stream's order."),
    _required("received_at", _INSTANT, "When the row was inserted.", default="now()"),
    _optional("sensor", sa.Text(), "The camera that saw it."),
    _optional("longitude", _FLOATS, "Degrees east in WGS 84, in place of x."),
    _optional("latitude", _FLOATS, "Degrees north in WGS 84, in place of y."),
    _optional("confidences", _FLOATS, "The detector's score at each point, for boxes in an image."),
    _optional("track_id", _NAME, "The id in its file or table, where that was reused or split; else null."),
    sa.PrimaryKeyConstraint("fragment_id", "stream"),
    sa.CheckConstraint("char_length(stream) BETWEEN 1 AND 100", name="stream_has_1_to_100_characters"),
    sa.CheckConstraint("char_length(fragment_id) BETWEEN 1 AND 500", name="fragment_id_has_1_to_500_characters"),
    sa.Index("fragments_in_order", "stream", "last_timestamp", "fragment_id", **_where("rejection IS NULL")),
    sa.Index("fragments_rejected", "stream", **_where("rejection IS NOT NULL")),
    sa.Index("fragments_by_track", "track_id", "stream", "last_timestamp", **_where("track_id IS NOT NULL")),
    comment="The input: pieces of objects' paths, as a tracker saw them.",
)

pruned_fragments = sa.Table(
    "pruned_fragments",
    metadata,
    _stream(enforced=False),
    _required("fragment_id", _NAME, "The fragment."),
    _required("last_timestamp", _FLOAT, "Its place in the stream."),
    _optional("length", _FLOAT, "Size along x."),
    _optional("width", _FLOAT, "Size along y."),
    _optional("object_class", sa.Text(), "What the tracker took the object for."),
    _optional("first_timestamp", _FLOAT, "Null if an earlier release pruned it."),
    _optional("track_id", _NAME, "The id in its file or table, where that was reused or split."),
    sa.PrimaryKeyConstraint("fragment_id", "stream"),
    sa.Index("pruned_fragments_by_track", "track_id", "stream", "last_timestamp", **_where("track_id IS NOT NULL")),
    sa.Index("pruned_fragments_in_order", "stream", "last_timestamp", **_where("last_timestamp >= 0")),
    comment="Internal. What the results still need of the fragments that were pruned.",
)

read_minutes = sa.Table(
    "read_minutes",
    metadata,
    _stream(),
    _required("minute", sa.BigInteger(), "Since the epoch."),
    _required("rows", sa.BigInteger(), "How many it had."),
    _required("digest", sa.BigInteger(), "Of their values, in any order."),
    _required("refused", sa.BigInteger(), "How many of their points could not be used."),
    _optional("refusal", sa.Text(), "The commonest reason for that."),
    sa.PrimaryKeyConstraint("stream", "minute"),
    comment="Internal. What each minute of a user's table held when it was last read.",
)

held_rows = sa.Table(
    "held_rows",
    metadata,
    _stream(),
    _required("track_id", _NAME, "The id in that table."),
    _required("minute", sa.BigInteger(), "Since the epoch."),
    _required("last_timestamp", _FLOAT, "Of the newest of these rows."),
    _required("waiting", sa.Boolean(), "The track had not ended when they were last looked at."),
    _required("data", sa.LargeBinary(), "An Arrow IPC stream."),
    sa.PrimaryKeyConstraint("stream", "track_id", "minute"),
    comment="Internal. Rows from a user's table, kept while their track may still grow.",
)

inbox = sa.Table(
    "inbox",
    metadata,
    _stream(enforced=False),
    _required("last_timestamp", _FLOAT, "The fragment's place in the stream."),
    _required("fragment_id", _NAME, "The fragment."),
    _required("removed", sa.Boolean(), "The row was deleted or overwritten, as opposed to written."),
    _required("staged", sa.Boolean(), "The replay under way has taken this in.", default="false"),
    sa.Index("inbox_in_order", "stream", "last_timestamp", "fragment_id"),
    sa.Index("inbox_removals", "fragment_id", **_where("removed")),
    comment="Internal. Changes to fragments that the results do not reflect yet; written by a trigger.",
)

checkpoints = sa.Table(
    "checkpoints",
    metadata,
    _stream(),
    _required("staged", sa.Boolean(), "Belongs to the replay under way."),
    _required("cursor_timestamp", _FLOAT, "Last timestamp of the newest fragment taken in."),
    _required("cursor_fragment_id", _NAME, "Id of that fragment."),
    _required("format", sa.Integer(), "Version of the state's layout."),
    _required("digest", sa.LargeBinary(), "SHA-256 of the state."),
    _required("state", sa.LargeBinary(), "The live part of the graph."),
    sa.PrimaryKeyConstraint("stream", "staged", "cursor_timestamp", "cursor_fragment_id"),
    comment="Internal. States from which association can resume.",
)


def _decision_columns() -> list[Any]:
    return [
        _stream(enforced=False),
        _required("fragment_id", _NAME, "The fragment."),
        _optional("first_timestamp", _FLOAT, "Of its usable points."),
        _required("last_timestamp", _FLOAT, "Its place in the stream."),
        _required("fate", sa.Text(), "in_trajectory, excluded or rejected."),
        _optional("trajectory_id", _NAME, "The trajectory that it is in."),
        _optional("position", sa.Integer(), "Place in the chain, from 0."),
        _optional("predecessor_id", _NAME, "The fragment before it in the chain."),
        _optional("duplicate_of", _NAME, "The fragment that it lies inside."),
        _optional("link_cost", _FLOAT, "Cost of the link from the predecessor."),
        _optional("confidence", _FLOAT, "Confidence in that link."),
        _required("exceptions", sa.SmallInteger(), "1 if adding it broke the certificate of optimality."),
        _optional("note", sa.Text(), "What was repaired, or why it was rejected."),
        sa.PrimaryKeyConstraint("fragment_id", "stream"),
    ]


decisions = sa.Table(
    "decisions",
    metadata,
    *_decision_columns(),
    sa.CheckConstraint("(fate = 'in_trajectory') = (trajectory_id IS NOT NULL)", name="fate_matches_trajectory"),
    sa.Index("decisions_by_trajectory", "trajectory_id", "stream", "last_timestamp"),
    sa.Index("decisions_exceptional", "stream", **_where("exceptions > 0")),
    comment="Internal. What became of each processed fragment; see trajectory_fragments and fragment_fates.",
)

staged_decisions = sa.Table(
    "staged_decisions", metadata, *_decision_columns(), comment="Internal. Decisions that are about to replace others."
)

trajectories = sa.Table(
    "trajectories",
    metadata,
    _stream(),
    _required("trajectory_id", _NAME, "The id of its first fragment."),
    _required("first_timestamp", _FLOAT, "Epoch seconds."),
    _required("last_timestamp", _FLOAT, "Epoch seconds."),
    _optional(
        "period",
        TSTZRANGE(),
        "From first to last timestamp; indexed.",
        sa.Computed("tstzrange(to_timestamp(first_timestamp), to_timestamp(last_timestamp), '[]')", persisted=True),
    ),
    _required("provisional", sa.Boolean(), "Still within the horizon, so new fragments may change it."),
    _optional("pending_piece", sa.Integer(), "The first piece that awaits reconstruction; null when none does."),
    _required("changed_run", sa.BigInteger(), "The last run that changed its fragments, its points or this row."),
    sa.PrimaryKeyConstraint("trajectory_id", "stream"),
    sa.Index("trajectories_by_period", "period", postgresql_using="gist"),
    sa.Index("trajectories_by_run", "changed_run"),
    sa.Index("trajectories_open", "stream", "last_timestamp", **_where("provisional")),
    sa.Index(
        "trajectories_pending", "stream", "first_timestamp", "trajectory_id", **_where("pending_piece IS NOT NULL")
    ),
    comment="The output: one row per object's whole path.",
)

removed_trajectories = sa.Table(
    "removed_trajectories",
    metadata,
    _stream(),
    _required("trajectory_id", _NAME, "The id that no longer exists."),
    _required("changed_run", sa.BigInteger(), "The run that removed it."),
    sa.PrimaryKeyConstraint("trajectory_id", "stream"),
    sa.Index("removed_trajectories_by_run", "changed_run"),
    comment="Internal. Trajectories that became part of others or lost their fragments; see trajectory_changes.",
)

pieces = sa.Table(
    "pieces",
    metadata,
    _stream(enforced=False),
    _required("trajectory_id", _NAME, "The trajectory."),
    _required("piece", sa.Integer(), "Counts five-minute stretches from the trajectory's start."),
    _required("points", sa.Integer(), "How many points it has."),
    _required("filled_points", sa.Integer(), "How many of them were not observed."),
    _required("observations", sa.Integer(), "Fragment points that were fitted."),
    _required("squares", _FLOAT, "Sum of their squared distances from the fit."),
    _required("fitted", sa.Boolean(), "The fit keeps to the limits and near the observations."),
    _required("seam", _FLOATS, "The spline coefficients on which the next piece starts."),
    _optional("timestamps", _FLOATS, "Epoch seconds."),
    *(_required(axis, _FLOATS, "Positions, or a spline's coefficients.") for axis in ("x", "y")),
    *(_optional(axis, _REALS, "Velocities.") for axis in ("vx", "vy")),
    *(_optional(axis, _REALS, "Accelerations.") for axis in ("ax", "ay")),
    _optional("filled", ARRAY(sa.Boolean()), "Whether each point lies in a gap."),
    *(_optional(size, _FLOATS, "Box sizes, in an image.") for size in ("lengths", "widths")),
    _optional("confidences", _FLOATS, "The detector's scores, in an image."),
    *(_optional(axis, _FLOATS, "Degrees, or a spline's coefficients.") for axis in ("longitudes", "latitudes")),
    _optional("headings", _REALS, "Of each point, or of each knot interval in which the object stands; else NaN."),
    _optional("spacing", _FLOAT, "Seconds between knots. Null if the piece is stored as points."),
    _optional("origin", _FLOAT, "Of a spline: the time of the trajectory's tick 0."),
    _optional("rate", _FLOAT, "Of a spline: ticks per second."),
    _optional("first_tick", sa.BigInteger(), "Of a spline: the tick of its first point."),
    _optional("filled_bits", sa.LargeBinary(), "Of a spline: a bit for each point that lies in a gap."),
    *(_optional(end, _FLOAT, "Of the point at that end.") for end in ("first_x", "last_x")),
    _optional("distance", _FLOAT, "Length of the path, where that does not run along x."),
    sa.PrimaryKeyConstraint("trajectory_id", "stream", "piece"),
    sa.ForeignKeyConstraint(
        ["trajectory_id", "stream"], ["trajectories.trajectory_id", "trajectories.stream"], ondelete="CASCADE"
    ),
    comment="Internal. Stretches of trajectories, as splines or as points; see trajectory_points.",
)

runs = sa.Table(
    "runs",
    metadata,
    _required("run_id", sa.BigInteger(), "Rises with each run.", sa.Identity(always=True)),
    _stream(),
    _required("kind", sa.Text(), "associate, reconstruct, backfill or prune."),
    _required("status", sa.Text(), "running, succeeded, failed or interrupted.", default="'running'"),
    _required("started_at", _INSTANT, "When the run got its turn.", default="clock_timestamp()"),
    _optional("finished_at", _INSTANT, "When it ended, if it could say so."),
    _required("fragments", sa.BigInteger(), "New fragments associated.", default="0"),
    _required("replayed", sa.BigInteger(), "Fragments associated again, late ones included.", default="0"),
    _required("trajectories", sa.BigInteger(), "Times that it wrote, closed or removed a trajectory.", default="0"),
    _optional("error", sa.Text(), "Why it failed."),
    sa.PrimaryKeyConstraint("run_id"),
    sa.Index("runs_by_stream", "stream", "run_id"),
    sa.Index("runs_running", "stream", **_where("status = 'running'")),
    comment="The log of runs.",
)

batches = sa.Table(
    "batches",
    metadata,
    _required("run_id", sa.BigInteger(), "The run.", sa.ForeignKey("runs.run_id", ondelete="CASCADE")),
    _required("cursor_timestamp", _FLOAT, "Data time at the end of the batch."),
    _required("replay", sa.Boolean(), "The batch was part of a replay."),
    _required("fragments", sa.Integer(), "Fragments in the batch."),
    _required("graph_nodes", ARRAY(sa.Integer()), "Live nodes, at even intervals through the batch."),
    _required("graph_edges", ARRAY(sa.Integer()), "Live edges, at the same moments."),
    _required("checkpoint_bytes", sa.Integer(), "Size of the checkpoint written."),
    _required("seconds", JSONB(), "Time per step: read, add_node, find_min_cycle, clean_graph and write."),
    sa.Index("batches_by_run", "run_id"),
    comment="The log of committed batches of association.",
)
