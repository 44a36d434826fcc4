"""Every minute, stitch what is new in each stream that has work.

Streams are mapped as task groups, so one that fails or lags holds up no other. Runs may overlap or
come out of order; the result is the same.
"""

import os
from datetime import UTC, datetime, timedelta

from airflow.sdk import dag, get_current_context, task, task_group

from ncc_pipeline.airflow.hooks import NccHook
from ncc_pipeline.airflow.operators import NccAssociateOperator, NccReconstructOperator

# Association is sequential. Reconstruction is shared among this many tasks per stream.
RECONSTRUCTION_TASKS = int(os.environ.get("NCC_RECONSTRUCTION_TASKS", "1"))


@dag(
    schedule="* * * * *",
    start_date=datetime(2020, 1, 1, tzinfo=UTC),
    catchup=False,
    max_active_runs=8,  # a stream with a long backlog keeps one of these to itself
    default_args={"retries": 2, "retry_delay": timedelta(seconds=10), "execution_timeout": timedelta(hours=1)},
    tags={"ncc"},
    doc_md=__doc__,
)
def ncc_online() -> None:
    @task
    def find_streams() -> list[str]:
        kind = get_current_context()["dag_run"].run_type
        return NccHook().get_streams_with_work(skip_busy=kind == "scheduled", too_late=kind == "backfill")

    @task_group
    def stitch(stream: str) -> None:
        associate = NccAssociateOperator(task_id="associate", stream=stream)
        for number in range(1, RECONSTRUCTION_TASKS + 1):
            associate >> NccReconstructOperator(task_id=f"reconstruct_{number}", stream=stream)

    stitch.expand(stream=find_streams())


ncc_online()
