"""What can be checked without a Docker engine."""

import json
import os
import re
import shlex
import subprocess
import sys

import yaml
from psycopg.conninfo import make_conninfo

from ncc_pipeline.store.server.embedded import binary
from tests.support import ROOT, Sandbox

COMPOSE = (ROOT / "docker/compose.yaml").read_text()
SERVICES = yaml.safe_load(COMPOSE)["services"]
CHECK_WITH_AIRFLOW = """
import json, sys
from airflow.cli.cli_parser import get_parser
from airflow.configuration import conf
commands, options = json.load(sys.stdin)
for command in commands:
    get_parser().parse_args(command)
for section, option in options:
    assert option in conf.configuration_description[section]["options"], option
"""


def test_ports_are_on_loopback_and_every_lasting_service_has_a_health_check():
    assert {port.split(":")[0] for service in SERVICES.values() for port in service.get("ports", [])} == {"127.0.0.1"}
    assert [name for name, service in SERVICES.items() if "healthcheck" not in service] == ["roles", "migrate"]


def test_every_secret_must_be_supplied():
    for service in SERVICES.values():
        for name, value in service.get("environment", {}).items():
            if re.search("(PASSWORD|SECRET|KEY)$", name) or "@" in value:
                assert re.search(r"(^|:)\$\{\w+:\?[^}]*\}($|@)", value), name


def test_the_dockerfile_copies_only_what_exists_and_is_not_ignored():
    lines = (ROOT / "docker/Dockerfile").read_text().splitlines()
    sources = {source for line in lines if line.startswith("COPY") for source in line.split()[1:-1]}
    assert sources == set(re.findall(r"^!(.+)", (ROOT / "docker/Dockerfile.dockerignore").read_text(), re.M))
    assert all((ROOT / source).exists() for source in sources)


def test_airflow_knows_every_command_and_option(deployment):
    lines = [
        " ".join(command)
        for service in SERVICES.values()
        for command in (service.get("command", []), service.get("healthcheck", {}).get("test", []))
    ]
    commands = [shlex.split(found[1]) for line in lines if (found := re.search(r"\bairflow (.*)", line))]
    options = [(section.lower(), name.lower()) for section, name in re.findall(r"AIRFLOW__(\w+?)__(\w+)", COMPOSE)]
    assert len(commands) == 9
    result = subprocess.run(
        [sys.executable, "-c", CHECK_WITH_AIRFLOW],
        input=json.dumps([commands, options]),
        env=deployment.environment,
        capture_output=True,
        text=True,
    )
    assert result.returncode == 0, result.stderr


def test_lasting_services_have_roles_that_are_no_superusers_and_take_over_an_old_volume(own_server):
    lasting = [service for name, service in SERVICES.items() if name not in ("postgres", "roles", "migrate")]
    assert "POSTGRES_PASSWORD" not in json.dumps(lasting)
    with Sandbox(own_server) as db:
        db.sql("CREATE DATABASE airflow")
        with Sandbox(make_conninfo(own_server, dbname="airflow")) as old:
            old.sql("CREATE TABLE dag_run (id serial); CREATE SEQUENCE task_ids; CREATE TYPE state AS ENUM ('up')")
        passwords = {"PIPELINE_PASSWORD": "it's", "AIRFLOW_DATABASE_PASSWORD": "b"}
        for _ in range(2):
            command = [binary("psql"), own_server, "--quiet", f"--file={ROOT / 'docker/roles.sql'}"]
            subprocess.run(command, env=os.environ | passwords, check=True, capture_output=True)
        assert db.sql("SELECT rolsuper FROM pg_roles WHERE rolname IN ('pipeline', 'airflow')") == [(False,)] * 2
    with Sandbox(make_conninfo(own_server, dbname="airflow", user="airflow")) as airflow:
        airflow.sql("ALTER TABLE dag_run ADD state state; ALTER SEQUENCE task_ids RESTART; CREATE TABLE newer ()")
