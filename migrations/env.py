"""Alembic's entry point. `ncc_pipeline.store.database` calls it with an open connection."""

import sqlalchemy as sa
from alembic import context

connection = context.config.attributes["connection"]
# A role may own the schema and yet have no right to create one, which IF NOT EXISTS would ask for.
if not sa.inspect(connection).has_schema("ncc"):
    connection.execute(sa.schema.CreateSchema("ncc"))
context.configure(connection=connection, version_table="version", version_table_schema="ncc")
with context.begin_transaction():
    context.run_migrations()
