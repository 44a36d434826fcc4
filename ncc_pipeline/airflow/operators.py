"""Thin operators over `ncc_pipeline.pipeline.jobs`, which is imported only when a task runs.

Results never depend on the order or overlap of tasks: the database orders the work.
"""

import math
from collections.abc import Sequence
from dataclasses import asdict
from datetime import timedelta
from typing import Any

from airflow.sdk import AssetAlias, BaseOperator, Context
from airflow.sdk.exceptions import AirflowFailException, AirflowSkipException

from ncc_pipeline.airflow.assets import TRAJECTORIES
from ncc_pipeline.airflow.hooks import DEFAULT_CONNECTION, DELAY, NccHook
from ncc_pipeline.errors import StreamBusyError
from ncc_pipeline.store.database import Database
from ncc_pipeline.store.input.stored_fragments import BATCH_SIZE
from ncc_pipeline.times import Instant

__all__ = [
    "NccAssociateOperator",
    "NccBackfillOperator",
    "NccCalibrateOperator",
    "NccPruneOperator",
    "NccReconstructOperator",
]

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
        self._working = True
        try:
            summary = self._work(NccHook(self.conn_id).get_database(), context)
        except StreamBusyError as busy:
            raise AirflowSkipException(f"{busy}; the next scheduled run does what is left") from None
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

    def _work(self, database: Database, context: Context) -> dict[str, Any]:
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

    In a scheduled run without `until` or `final`, the task is skipped if another run has the stream.
    """

    template_fields = (*_StreamOperator.template_fields, "until", "batch_size")
    _writes_points = False

    def __init__(
        self,
        *,
        until: Instant | None = None,
        final: bool = False,
        delay: timedelta | None = DELAY,
        batch_size: int | str = BATCH_SIZE,
        **kwargs: Any,
    ) -> None:
        super().__init__(**kwargs)
        self.until = until
        self.final = final
        self.delay = delay
        self.batch_size = batch_size

    def _work(self, database: Database, context: Context) -> dict[str, Any]:
        from ncc_pipeline.pipeline.jobs import associate

        run, until = context["dag_run"], _given(self.until)
        clock = math.inf if self.final else until
        if clock is None and self.delay is not None:
            clock = run.run_after - self.delay
        summary = associate(
            database,
            str(self.stream),
            until=until,
            clock=clock,
            too_late_until=(run.data_interval_end or run.run_after) if run.run_type == "backfill" else None,
            batch_size=int(self.batch_size),
            progress=self._progress,
            wait=self.final or until is not None or not _is_scheduled(context),
        )
        return asdict(summary)


class NccReconstructOperator(_StreamOperator):
    """Compute the points of the trajectories that await them. Several tasks on one stream share the work.

    In a scheduled run, the task is skipped while another run associates the stream.
    """

    def _work(self, database: Database, context: Context) -> dict[str, Any]:
        from ncc_pipeline.pipeline.jobs import reconstruct

        return asdict(reconstruct(database, str(self.stream), progress=self._progress, wait=not _is_scheduled(context)))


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

    def _work(self, database: Database, context: Context) -> dict[str, Any]:
        from ncc_pipeline.pipeline import jobs

        stream, start, end = str(self.stream), _given(self.start), _given(self.end)
        common: dict[str, Any] = {"batch_size": int(self.batch_size), "progress": self._progress}
        if end is not None and start == end:
            associated = jobs.associate(database, stream, until=end, too_late_until=end, **common)
            return asdict(jobs.with_points(database, associated, self._progress))
        return asdict(jobs.backfill(database, stream, start=start, end=end, **common))


class NccCalibrateOperator(_StreamOperator):
    """Calibrate on a stream's newest fragments, and report how the site has drifted from its settings.

    It changes nothing. It returns the `drift` in words and the `settings` that were learned; with
    `fail_on_drift`, it fails if there is any drift, so that Airflow's alerts tell of it.
    """

    _writes_points = False

    def __init__(self, *, fail_on_drift: bool = False, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.fail_on_drift = fail_on_drift

    def _work(self, database: Database, context: Context) -> dict[str, Any]:
        from ncc_pipeline.analysis.calibrating import calibrate_stream

        stream, calibration = calibrate_stream(database, str(self.stream), {})
        drift = calibration.drift_from(stream.settings)
        for line in drift:
            self.log.warning("Stream %r has drifted: %s", stream.name, line)
        if drift and self.fail_on_drift:
            raise AirflowFailException(f"stream {stream.name!r} has drifted: {'; '.join(drift)}")
        return {"stream": stream.name, "drift": drift, "settings": calibration.settings.model_dump(mode="json")}


class NccPruneOperator(_StreamOperator):
    """Drop what is older than the stream's `retention` and `result_retention`. Without those it drops nothing."""

    _writes_points = False

    def _work(self, database: Database, context: Context) -> dict[str, Any]:
        from ncc_pipeline.operations import retention

        stream, fragments, trajectories = str(self.stream), 0, 0
        for source, before, results in retention.due(database, stream, self._progress):
            if held_back := retention.plan(database, source, before, results=results).held_back:
                self.log.warning("%s", held_back)
            dropped = retention.prune(database, source, before, results=results, progress=self._progress)
            fragments, trajectories = fragments + dropped[0], trajectories + dropped[1]
        return {"stream": stream, "fragments": fragments, "trajectories": trajectories}


def _is_scheduled(context: Context) -> bool:
    """Such a task must not wait for a stream: it would use up the DAG's active runs, and so hold up every stream."""
    return bool(context["dag_run"].run_type == "scheduled")


def _given(instant: Instant | None) -> Instant | None:
    """A template renders a missing value as text."""
    return None if isinstance(instant, str) and instant.strip() in ("", "None") else instant
