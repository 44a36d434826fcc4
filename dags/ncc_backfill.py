"""Recompute a period of one stream, and whatever later results depend on it.

The work is committed in chunks, so a retry goes on where the last attempt stopped.
"""

from datetime import timedelta

from airflow.sdk import DAG, Param

from ncc_pipeline.airflow.operators import NccBackfillOperator

TIME = ["null", "string", "number"]

with DAG(
    "ncc_backfill",
    schedule=None,
    params={
        "stream": Param("default", type="string"),
        "from": Param(None, type=TIME, description="Epoch seconds or ISO 8601. Empty: from the beginning."),
        "to": Param(None, type=TIME, description="Epoch seconds or ISO 8601. Empty: to the newest fragment."),
    },
    default_args={"retries": 3, "retry_delay": timedelta(seconds=10)},
    tags={"ncc"},
    doc_md=__doc__,
):
    NccBackfillOperator(
        task_id="backfill", stream="{{ params.stream }}", start="{{ params['from'] }}", end="{{ params.to }}"
    )
