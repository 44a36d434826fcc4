"""Thin operators over `ncc_pipeline.pipeline.jobs`, which is imported only when a task runs.

Results never depend on the order or overlap of tasks: the database orders the work.
"""

import math
from collections.abc import Sequence
from dataclasses import asdict
from datetime import timedelta
from typing import TYPE_CHECKING, Any

from airflow.sdk import AssetAlias, BaseOperator, Context

from ncc_pipeline.airflow.assets import TRAJECTORIES
from ncc_pipeline.airflow.hooks import DEFAULT_CONNECTION, NccHook
from ncc_pipeline.store.database import Database
from ncc_pipeline.store.stored_fragments import BATCH_SIZE
from ncc_pipeline.times import Instant

if TYPE_CHECKING:
    from ncc_pipeline.pipeline.jobs import RunSummary

__all__ = ["NccAssociateOperator", "NccBackfillOperator", "NccReconstructOperator"]

# An asset among the outlets gets an event on every success; through an alias, only when the task adds one.
_WRITTEN = AssetAlias("ncc_trajectories_written")


class TaskStopped(BaseException):
    """Not an Exception, so that nothing between the signal handler and Airflow can swallow it."""


class _StreamOperator(BaseOperator):
    template_fields: Sequence[str] = ("stream", "conn_id")
    ui_color = "#cfe8f7"
    _writes_points = True

    def __init__(self, *, stream: str = "default", conn_id: str = DEFAULT_CONNECTION, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.stream = stream
        self.conn_id = conn_id
        self._working = False
        if self._writes_points and _WRITTEN not in self.outlets:
            self.outlets = [*self.outlets, _WRITTEN]

    def execute(self, context: Context) -> dict[str, Any]:
        from ncc_pipeline.operations.administration import left_behind

        self._working = True
        try:
            database = NccHook(self.conn_id).get_database()
            summary = asdict(self._work(database, context))
            if warning := left_behind(database, str(self.stream)):
                self.log.warning("%s", warning)
        finally:
            self._working = False
        self.log.info("Done: %s", summary)
        if self._writes_points and summary["trajectories"]:
            context["outlet_events"][_WRITTEN].add(TRAJECTORIES, extra=summary)
        return summary

    def on_kill(self) -> None:
        """SIGTERM only calls this, and a task that carried on would succeed. The open batch is rolled back."""
        if self._working:
            raise TaskStopped("stopped; the next run resumes from the last checkpoint")

    def _work(self, database: Database, context: Context) -> "RunSummary":
        raise NotImplementedError

    def _progress(self, phase: str, done: int, total: int | None) -> None:
        if done:
            self.log.info("%s: %d more%s", phase, done, f" of {total}" if total else "")


class NccAssociateOperator(_StreamOperator):
    """Take in all of a stream's new and late fragments, whatever the run's data interval.

    The clock then moves to `delay` before the run's `run_after`, which closes a quiet stream's
    trajectories; None leaves it at the newest fragment. `until` stops at a time instead, and `final`
    closes everything. In a run of Airflow's own backfill, the task also takes in what was too late for
    other runs, up to the end of its interval.
    """

    template_fields = (*_StreamOperator.template_fields, "until", "batch_size")
    _writes_points = False

    def __init__(
        self,
        *,
        until: Instant | None = None,
        final: bool = False,
        delay: timedelta | None = timedelta(minutes=1),
        batch_size: int | str = BATCH_SIZE,
        **kwargs: Any,
    ) -> None:
        super().__init__(**kwargs)
        self.until = until
        self.final = final
        self.delay = delay
        self.batch_size = batch_size

    def _work(self, database: Database, context: Context) -> "RunSummary":
        from ncc_pipeline.pipeline.jobs import associate

        run, until = context["dag_run"], _given(self.until)
        clock = math.inf if self.final else until
        if clock is None and self.delay is not None:
            clock = run.run_after - self.delay
        return associate(
            database,
            str(self.stream),
            until=until,
            clock=clock,
            too_late_until=(run.data_interval_end or run.run_after) if run.run_type == "backfill" else None,
            batch_size=int(self.batch_size),
            progress=self._progress,
        )


class NccReconstructOperator(_StreamOperator):
    """Compute the points of the trajectories that await them. Several tasks on one stream share the work."""

    def _work(self, database: Database, context: Context) -> "RunSummary":
        from ncc_pipeline.pipeline.jobs import reconstruct

        return reconstruct(database, str(self.stream), progress=self._progress)


class NccBackfillOperator(_StreamOperator):
    """Recompute the period from `start` to `end`, points included. A retry goes on where it stopped.

    A bound that is None or empty is open. A cron schedule gives intervals of no width; for those, the
    task takes in everything up to `end` that the results lack.
    """

    template_fields = (*_StreamOperator.template_fields, "start", "end", "batch_size")

    def __init__(
        self,
        *,
        start: Instant | None = None,
        end: Instant | None = None,
        batch_size: int | str = BATCH_SIZE,
        **kwargs: Any,
    ) -> None:
        super().__init__(**kwargs)
        self.start = start
        self.end = end
        self.batch_size = batch_size

    def _work(self, database: Database, context: Context) -> "RunSummary":
        from ncc_pipeline.pipeline import jobs

        stream, start, end = str(self.stream), _given(self.start), _given(self.end)
        common: dict[str, Any] = {"batch_size": int(self.batch_size), "progress": self._progress}
        if end is not None and start == end:
            associated = jobs.associate(database, stream, until=end, too_late_until=end, **common)
            return jobs.with_points(database, associated, self._progress)
        return jobs.backfill(database, stream, start=start, end=end, **common)


def _given(instant: Instant | None) -> Instant | None:
    """A template renders a missing value as text."""
    return None if isinstance(instant, str) and instant.strip() in ("", "None") else instant
