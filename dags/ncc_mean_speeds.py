"""An example of a downstream DAG: whenever trajectories are written, log each stream's recent mean speed."""

import logging

from airflow.sdk import dag, task

from ncc_pipeline.airflow.assets import TRAJECTORIES
from ncc_pipeline.airflow.hooks import NccHook

LAST_TEN_MINUTES = """
    SELECT s.name, count(*), avg(t.mean_speed)
    FROM ncc.streams s
    JOIN ncc.trajectory_summaries t
      ON t.stream = s.name AND t.period && tstzrange(to_timestamp(s.cursor_timestamp - 600), NULL)
    WHERE s.cursor_timestamp IS NOT NULL AND t.reconstructed
    GROUP BY s.name
"""


@dag(schedule=[TRAJECTORIES], max_active_runs=1, tags={"ncc", "example"}, doc_md=__doc__)
def ncc_mean_speeds() -> None:
    @task(multiple_outputs=False)
    def mean_speeds() -> dict[str, dict[str, float]]:
        rows = NccHook().get_records(LAST_TEN_MINUTES)
        speeds = {stream: {"trajectories": count, "mean_speed": speed} for stream, count, speed in rows}
        logging.getLogger(__name__).info("In the last ten minutes of each stream: %s", speeds)
        return speeds

    mean_speeds()


ncc_mean_speeds()
