import shutil
from pathlib import Path

import psycopg
import pytest
from psycopg.conninfo import conninfo_to_dict

from tools.deployment import DAGS, Deployment, metadata_url


@pytest.fixture(scope="module")
def deployment(tmp_path_factory, new_database, _reused_url):
    """Not yet migrated or started. `query` reads Airflow's own database."""
    home, own = tmp_path_factory.mktemp("airflow"), new_database()
    for folder in (DAGS, Path(__file__).with_name("dags")):
        shutil.copytree(folder, home / "dags", dirs_exist_ok=True)
    metadata = metadata_url(own, conninfo_to_dict(own)["dbname"])
    with (
        psycopg.connect(own, autocommit=True) as session,
        Deployment(home, metadata, _reused_url, dags=home / "dags") as airflow,
    ):
        airflow.query = lambda query, *parameters: session.execute(query, parameters or None).fetchall()
        yield airflow
