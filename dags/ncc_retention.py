"""Every hour, drop what is older than each stream's `retention` and `result_retention`.

Both are unset by default, and then a stream keeps everything.
"""

from datetime import UTC, datetime, timedelta

from airflow.sdk import dag, task

from ncc_pipeline.airflow.hooks import NccHook
from ncc_pipeline.airflow.operators import NccPruneOperator


@dag(
    schedule="17 * * * *",
    start_date=datetime(2020, 1, 1, tzinfo=UTC),
    catchup=False,
    max_active_runs=1,
    default_args={"retries": 2, "retry_delay": timedelta(minutes=1), "execution_timeout": timedelta(minutes=50)},
    tags={"ncc"},
    doc_md=__doc__,
)
def ncc_retention() -> None:
    @task
    def find_streams() -> list[str]:
        return NccHook().get_running_streams(with_retention=True)

    NccPruneOperator.partial(task_id="prune", max_active_tis_per_dagrun=2).expand(stream=find_streams())


ncc_retention()
