"""What the server's configuration means for the pipeline, and the rights of its roles."""

from typing import Literal

import sqlalchemy as sa

from ncc_pipeline.errors import NccError
from ncc_pipeline.store import schema

Duty = Literal["tracker", "analyst", "worker"]

_HARMS = {
    "current_setting('fsync') = 'off'": "fsync is off, so a power cut can corrupt the database",
    "current_setting('autovacuum') = 'off' OR current_setting('track_counts') = 'off'": (
        "autovacuum is off, so the checkpoints and the queue grow without end"
    ),
    "SELECT bool_or(tgenabled = 'D') FROM pg_trigger WHERE tgrelid = 'ncc.fragments'::regclass": (
        "a trigger on ncc.fragments is disabled, so new fragments go unnoticed"
    ),
}
_RISKS = {
    "current_setting('full_page_writes') = 'off'": "full_page_writes is off, which only some file systems make safe",
    "current_setting('synchronous_commit') = 'off'": "synchronous_commit is off, so a crash loses the last inserts",
    "pg_size_bytes(current_setting('max_wal_size')) < 1e9": "max_wal_size is under 1 GB, which multiplies the log",
    "getdatabaseencoding() <> 'UTF8'": "the database's encoding is not UTF8, so some names cannot be stored",
    "SELECT bool_or(NOT active) FROM pg_replication_slots": "an inactive replication slot holds back the log",
    "SELECT bool_or(age(backend_xmin) > 1e6) FROM pg_stat_activity": "a very old transaction holds back vacuum",
}

# A dump reads the sequences too.
_READING = ["SELECT ON ALL TABLES IN SCHEMA ncc", "SELECT ON ALL SEQUENCES IN SCHEMA ncc"]
_WRITTEN = ", ".join(schema.metadata.tables)
_GRANTS: dict[Duty, list[str]] = {
    "tracker": ["INSERT ON ncc.fragments"],
    "analyst": _READING,
    "worker": [*_READING, f"INSERT, UPDATE, DELETE ON {_WRITTEN}"],
}


def harms(connection: sa.Connection) -> list[str]:
    """Settings that need attention."""
    return _holding(connection, _HARMS)


def risks(connection: sa.Connection) -> list[str]:
    """Settings that may hurt."""
    return _holding(connection, _RISKS)


def _holding(connection: sa.Connection, conditions: dict[str, str]) -> list[str]:
    return [message for condition, message in conditions.items() if connection.scalar(sa.text(f"SELECT ({condition})"))]


def grant(connection: sa.Connection, role: str, duty: Duty) -> None:
    # Without these checks "public" would mean everyone, and a grant by another than the owner would only warn.
    if not connection.scalar(sa.text("SELECT count(*) FROM pg_roles WHERE rolname::text = :role"), {"role": role}):
        raise NccError(f"there is no role {role!r}; make it with CREATE ROLE")
    owning = "SELECT pg_has_role(relowner, 'USAGE') FROM pg_class WHERE oid = 'ncc.fragments'::regclass"
    if not connection.scalar(sa.text(owning)):
        raise NccError("only the owner of the tables in the schema ncc can grant rights on them")
    name = connection.scalar(sa.text("SELECT quote_ident(:role)"), {"role": role})
    for rights in ("USAGE ON SCHEMA ncc", *_GRANTS[duty]):
        connection.exec_driver_sql(f"GRANT {rights} TO {name}", execution_options={"no_parameters": True})
