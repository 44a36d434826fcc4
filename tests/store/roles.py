"""Sessions of new roles, in a database from the fixture `superuser`."""

import uuid

from psycopg.conninfo import make_conninfo

from ncc_pipeline.store.database import connect
from ncc_pipeline.store.server import administration
from tests.support import Sandbox


def role(db, name, duty):
    db.sql(f"CREATE ROLE {name} LOGIN")
    with connect(db) as connection:
        administration.grant(connection, name, duty)
        connection.commit()
    return Sandbox(make_conninfo(db.conninfo, user=name))


def role_with(db, *rights):
    """Granted by hand, which does not upgrade the schema."""
    name = f"role_{uuid.uuid4().hex}"
    db.sql(f"CREATE ROLE {name} LOGIN")
    for each in rights:
        db.sql(f"GRANT {each} TO {name}")
    return Sandbox(make_conninfo(db.conninfo, user=name))
