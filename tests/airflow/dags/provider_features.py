"""DAGs for what the shipped ones do not use."""

from datetime import UTC, datetime, timedelta

from airflow.sdk import DAG

from ncc_pipeline.airflow.operators import NccAssociateOperator, NccBackfillOperator
from ncc_pipeline.airflow.sensors import NccNewFragmentsSensor

with DAG("sensing", schedule=None):
    sensor = NccNewFragmentsSensor(task_id="wait", stream="sensed", poke_interval=0.5, timeout=200)
    sensor >> NccAssociateOperator(task_id="associate", stream="sensed", final=True)

with DAG("hurried", schedule=None):
    NccAssociateOperator(task_id="associate", batch_size=20, execution_timeout=timedelta(seconds=8))

with DAG("patient", schedule=None):
    NccAssociateOperator(task_id="associate", stream="stopped", batch_size=20)

with DAG(
    "by_interval",
    schedule="* * * * *",
    start_date=datetime(2020, 1, 1, tzinfo=UTC),
    end_date=datetime(2024, 1, 1, tzinfo=UTC),
):
    NccBackfillOperator(
        task_id="backfill", stream="intervals", start="{{ data_interval_start }}", end="{{ data_interval_end }}"
    )
