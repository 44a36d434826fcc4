"""Every day, calibrate each stream on its newest fragments, and log how its site has drifted from its settings.

Nothing is changed. `ncc calibrate --stream NAME --apply` acts on a drift.
"""

from datetime import UTC, datetime

from airflow.sdk import dag, task

from ncc_pipeline.airflow.hooks import NccHook
from ncc_pipeline.airflow.operators import NccCalibrateOperator


@dag(schedule="@daily", start_date=datetime(2020, 1, 1, tzinfo=UTC), catchup=False, tags={"ncc"}, doc_md=__doc__)
def ncc_calibration() -> None:
    @task
    def find_streams() -> list[str]:
        return NccHook().get_running_streams()

    NccCalibrateOperator.partial(task_id="calibrate", max_active_tis_per_dag=1).expand(stream=find_streams())


ncc_calibration()
