"""The pipeline's database, from an ordinary Postgres connection."""

import json
import os
import time
from datetime import timedelta
from typing import Any

from airflow.providers.postgres.hooks.postgres import PostgresHook
from airflow.sdk import Connection
from airflow.sdk.configuration import conf
from airflow.sdk.exceptions import AirflowNotFoundException
from airflow.sdk.log import mask_secret
from psycopg.conninfo import make_conninfo

from ncc_pipeline.errors import NccError
from ncc_pipeline.store.database import Database, parse_url, with_credentials

__all__ = ["NccHook"]

DEFAULT_CONNECTION = "ncc_default"
DELAY = timedelta(minutes=1)  # by which a scheduled run keeps a stream's clock behind its own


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
        parameters: dict[str, Any] = {
            **given,
            "dbname": self.database or found.schema,
            "options": self.options,
            **extras,
        }
        url = make_conninfo("application_name=ncc", **{key: value for key, value in parameters.items() if value})
        return with_credentials(Database(url), self._iam_login) if found.extra_dejson.get("iam") else Database(url)

    def _iam_login(self) -> dict[str, Any]:
        return dict(zip(("user", "password", "port"), self.get_iam_token(self.connection)))

    def get_streams(self, *, skip_busy: bool = False) -> list[str]:
        """`skip_busy` leaves out the streams that another run, backfill or reconstruction has now."""
        from ncc_pipeline.operations.administration import busy_streams, stream_names

        database = self.get_database()
        if busy := busy_streams(database) if skip_busy else []:
            self.log.info("Leaving out %s, which other runs are at work on", busy)
        return [name for name in stream_names(database) if name not in busy]

    def get_streams_with_work(self, *, skip_busy: bool = False, too_late: bool = False) -> list[str]:
        """Those with fragments to take in or trajectories to close, longest waiting first; none that is paused.

        With `too_late`, what is behind the repair window or the look-back counts as work. A table that only paused
        streams read is read here, as no task will, and it may be trimmed before they resume.
        """
        from ncc_pipeline.operations.administration import feed_paused_streams, streams_with_work

        database, clock = self.get_database(), time.time() - DELAY.total_seconds()
        feed_paused_streams(database)
        return self._mappable(streams_with_work(database, clock, skip_busy=skip_busy, too_late=too_late))

    def get_running_streams(self, *, with_retention: bool = False) -> list[str]:
        """Those that have results and are not paused; or the sources of those, if they have a retention."""
        from ncc_pipeline.operations.administration import get_stream, running_streams
        from ncc_pipeline.operations.retention import fragment_age

        database = self.get_database()
        found = running_streams(database)
        if not with_retention:
            return self._mappable([stream.name for stream in found])
        sources = sorted({stream.source for stream in found})
        return self._mappable([name for name in sources if fragment_age(get_stream(database, name))])

    def _mappable(self, names: list[str]) -> list[str]:
        limit = conf.getint("core", "max_map_length", fallback=1024)
        if len(names) > limit:
            self.log.warning("Taking %d of %d streams, the most that [core] max_map_length allows", limit, len(names))
        return names[:limit]
