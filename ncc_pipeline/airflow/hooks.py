"""The pipeline's database, from an ordinary Postgres connection."""

import json
import os
from typing import Any

from airflow.providers.postgres.hooks.postgres import PostgresHook
from airflow.sdk import Connection
from airflow.sdk.exceptions import AirflowNotFoundException
from airflow.sdk.log import mask_secret
from psycopg.conninfo import make_conninfo

from ncc_pipeline.errors import NccError
from ncc_pipeline.store.database import Database, parse_url

__all__ = ["NccHook"]

DEFAULT_CONNECTION = "ncc_default"


class NccHook(PostgresHook):
    """A PostgresHook on `ncc_default` or, if there is no such connection, on `NCC_DATABASE_URL`.

    Never on the embedded server: each worker would start its own.
    """

    default_conn_name = DEFAULT_CONNECTION

    def __init__(self, conn_id: str = DEFAULT_CONNECTION, **kwargs: Any) -> None:
        super().__init__(postgres_conn_id=conn_id, **kwargs)

    @classmethod
    def get_connection(cls, conn_id: str) -> Connection:
        try:
            stored: Connection = super().get_connection(conn_id)
            return stored
        except AirflowNotFoundException:
            if conn_id != DEFAULT_CONNECTION:
                raise
        url = os.environ.get("NCC_DATABASE_URL")
        if not url:
            raise NccError(f"create the Postgres connection {DEFAULT_CONNECTION!r}, or set NCC_DATABASE_URL")
        parameters = parse_url(url)
        if password := parameters.pop("password", None):
            mask_secret(password)
        return Connection(conn_id=conn_id, conn_type="postgres", password=password, extra=json.dumps(parameters))

    def get_database(self) -> Database:
        # Not get_uri(), which mangles a socket folder as host and drops the extras.
        found = self.connection
        extras = {key: value for key, value in found.extra_dejson.items() if key not in self.ignored_extra_options}
        given = {"host": found.host, "port": found.port, "user": found.login, "password": found.password}
        parameters: dict[str, Any] = {**given, "dbname": self.database or found.schema, **extras}
        return Database(
            make_conninfo("application_name=ncc", **{key: value for key, value in parameters.items() if value})
        )

    def get_streams(self, *, skip_busy: bool = False) -> list[str]:
        """`skip_busy` leaves out the streams that another run or backfill is associating now."""
        from ncc_pipeline.operations.administration import busy_streams, stream_names

        database = self.get_database()
        if busy := busy_streams(database) if skip_busy else []:
            self.log.info("Leaving out %s, which other runs are at work on", busy)
        return [name for name in stream_names(database) if name not in busy]
