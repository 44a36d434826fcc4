-- For psql, as the superuser, at every start. The pipeline and Airflow each get a role that is no superuser.
\set ON_ERROR_STOP on
\getenv pipeline_password PIPELINE_PASSWORD
\getenv airflow_password AIRFLOW_DATABASE_PASSWORD

SELECT format('CREATE ROLE %I', name) FROM unnest('{pipeline,airflow}'::text[]) name WHERE to_regrole(name) IS NULL \gexec
ALTER ROLE pipeline LOGIN PASSWORD :'pipeline_password';
ALTER ROLE airflow LOGIN PASSWORD :'airflow_password';

SELECT 'CREATE DATABASE airflow' WHERE NOT EXISTS (SELECT FROM pg_database WHERE datname = 'airflow') \gexec
ALTER DATABASE airflow OWNER TO airflow;
REVOKE CONNECT ON DATABASE airflow FROM PUBLIC;

-- A volume may hold tables that Airflow made as the superuser. A table takes its own sequences along.
\connect airflow
SELECT format('ALTER TABLE %I OWNER TO airflow', tablename) FROM pg_tables
WHERE schemaname = 'public' AND tableowner <> 'airflow' \gexec
SELECT format('ALTER SEQUENCE %I OWNER TO airflow', sequencename) FROM pg_sequences
WHERE schemaname = 'public' AND sequenceowner <> 'airflow' \gexec
SELECT format('ALTER TYPE %s OWNER TO airflow', oid::regtype) FROM pg_type
WHERE typnamespace = 'public'::regnamespace AND typtype = 'e' \gexec
