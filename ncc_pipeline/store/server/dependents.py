"""What of the user's would go if the schema ncc were dropped."""

import sqlalchemy as sa
from psycopg import sql

from ncc_pipeline.store.database import migrate

# This follows pg_depend as DROP ... CASCADE does. A column is an object with an objsubid, and a part, such as a view's
# rule or a foreign key's trigger, takes its whole with it and is named by that.
_DOOMED = """
    WITH RECURSIVE reached(classid, objid, objsubid) AS (
        SELECT 'pg_namespace'::regclass::oid, 'ncc'::regnamespace::oid, 0
        UNION
        SELECT further.* FROM reached r, LATERAL (
            SELECT classid, objid, objsubid FROM pg_depend
            WHERE (refclassid, refobjid) = (r.classid, r.objid) AND r.objsubid IN (0, refobjsubid)
            UNION ALL
            SELECT refclassid, refobjid, refobjsubid FROM pg_depend
            WHERE (classid, objid, objsubid) = (r.classid, r.objid, r.objsubid) AND deptype IN ('i', 'e')
            UNION ALL
            SELECT r.classid, attrelid, attnum FROM pg_attribute
            WHERE (r.classid, r.objid, r.objsubid) = ('pg_class'::regclass, attrelid, 0)
              AND attnum > 0 AND NOT attisdropped
        ) further
    ), doomed AS (
        SELECT r.*, type || ' ' || identity AS name FROM reached r, pg_identify_object(classid, objid, objsubid)
        WHERE coalesce(schema, '') !~ '^pg_toast' AND NOT EXISTS (
            SELECT FROM pg_depend
            WHERE (classid, objid) = (r.classid, r.objid) AND objsubid IN (0, r.objsubid) AND deptype IN ('i', 'e')
              AND refobjid <> objid
        )
    )
"""
# A table stands for its own columns, indexes and so on. A subscription's tables are not in pg_depend.
_USERS = """
    , users AS (SELECT * FROM doomed WHERE name <> ALL ({ours}::text[]))
    SELECT name FROM users u
    WHERE NOT (objsubid > 0 AND (classid, objid, 0) IN (SELECT classid, objid, objsubid FROM users))
      AND NOT EXISTS (
          SELECT FROM pg_depend d JOIN users whole ON (whole.classid, whole.objid) = (d.refclassid, d.refobjid)
          WHERE (d.classid, d.objid) = (u.classid, u.objid) AND d.deptype = 'a' AND whole.objsubid = 0
      )
    UNION ALL
    SELECT format('subscription relation ncc.%I in subscription %I', relname, subname)
    FROM pg_subscription_rel JOIN pg_subscription s ON s.oid = srsubid JOIN pg_class c ON c.oid = srrelid
    WHERE relnamespace = 'ncc'::regnamespace
    ORDER BY 1
"""


def query_for_users_objects(connection: sa.Connection) -> str:
    """SQL without parameters, so that psql can run it too. It gives the kind and name of each."""
    return _DOOMED + _USERS.format(ours=sql.Literal(_our_objects(connection)).as_string())


def _our_objects(connection: sa.Connection) -> list[str]:
    """Those of a new schema, which is made beside the real one and rolled back. So no list needs to be kept."""
    with connection.begin_nested() as trial:
        connection.execute(sa.text("ALTER SCHEMA ncc RENAME TO ncc_set_aside"))
        migrate(connection)
        names = list(connection.scalars(sa.text(_DOOMED + "SELECT name FROM doomed")))
        trial.rollback()
    return names
