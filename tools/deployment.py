"""A whole Airflow on loopback, as child processes. `airflow standalone` would listen on every interface."""

import contextlib
import json
import os
import secrets
import shutil
import socket
import subprocess
import sys
import time
import urllib.request
from collections.abc import Callable
from pathlib import Path
from typing import Self, TypeVar

import psutil
import psycopg
import sqlalchemy as sa
from psycopg import sql
from psycopg.conninfo import conninfo_to_dict

BIN = Path(sys.executable).parent
DAGS = Path(__file__).parent.parent / "dags"
LOOPBACK = "127.0.0.1"

Result = TypeVar("Result")


def free_port(preferred: int = 0) -> int:
    with socket.socket() as probe:
        try:
            probe.bind((LOOPBACK, preferred))
        except OSError:
            probe.bind((LOOPBACK, 0))
        return int(probe.getsockname()[1])


def metadata_url(server_url: str, database: str) -> str:
    """Create Airflow's own database beside the pipeline's, and return its SQLAlchemy URL."""
    with (
        psycopg.connect(server_url, autocommit=True) as connection,
        contextlib.suppress(psycopg.errors.DuplicateDatabase),
    ):
        connection.execute(sql.SQL("CREATE DATABASE {}").format(sql.Identifier(database)))
    query = {key: str(value) for key, value in conninfo_to_dict(server_url).items() if key != "dbname"}
    return sa.URL.create("postgresql+psycopg", database=database, query=query).render_as_string()


class Deployment:
    """Leaving the `with` block ends every process that was started in it."""

    def __init__(self, home: Path, metadata: str, pipeline_url: str, *, port: int = 0, dags: Path = DAGS) -> None:
        self.home, self.port = home.absolute(), free_port(port)
        self.url = f"http://{LOOPBACK}:{self.port}"
        self.passwords = self.home / "passwords.json"
        self.processes: dict[str, psutil.Popen] = {}
        self.home.mkdir(mode=0o700, parents=True, exist_ok=True)
        if not self.passwords.exists():
            self.passwords.write_text(json.dumps({"admin": secrets.token_urlsafe(12)}))
        self.environment = {
            **os.environ,
            "PATH": f"{BIN}{os.pathsep}{os.environ['PATH']}",
            "NCC_DATABASE_URL": pipeline_url,
            "AIRFLOW_HOME": str(self.home),
            "AIRFLOW__API__BASE_URL": self.url,
            "AIRFLOW__API_AUTH__JWT_SECRET": secrets.token_urlsafe(64),
            "AIRFLOW__CORE__DAGS_FOLDER": str(dags),
            "AIRFLOW__CORE__DAGS_ARE_PAUSED_AT_CREATION": "false",
            "AIRFLOW__CORE__EXECUTION_API_SERVER_URL": f"{self.url}/execution/",
            "AIRFLOW__CORE__LOAD_EXAMPLES": "false",
            "AIRFLOW__CORE__PARALLELISM": "4",
            "AIRFLOW__CORE__SIMPLE_AUTH_MANAGER_PASSWORDS_FILE": str(self.passwords),
            "AIRFLOW__DATABASE__SQL_ALCHEMY_CONN": metadata,
            "AIRFLOW__DATABASE__SQL_ALCHEMY_CONN_ASYNC": metadata,
        }

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        for name in reversed(list(self.processes)):
            self.kill(name)

    def airflow(self, *arguments: str) -> str:
        command = [str(BIN / "airflow"), *arguments]
        result = subprocess.run(command, env=self.environment, capture_output=True, text=True, timeout=600)
        if result.returncode:
            raise RuntimeError(
                f"airflow {' '.join(arguments)} failed:\n{result.stdout[-6000:]}\n{result.stderr[-3000:]}"
            )
        return result.stdout

    def start(self, *, celery_workers: int = 0) -> None:
        if celery_workers:
            self._start_redis()
        self.airflow("db", "migrate")
        self._spawn("api-server", "airflow", "api-server", "--host", LOOPBACK, "--port", str(self.port))
        self.wait_for("the API server", lambda: self._is_healthy("metadatabase"))
        self._spawn("dag-processor", "airflow", "dag-processor")
        for name in ("scheduler", "triggerer"):
            self._spawn(name, "airflow", name, "--skip-serve-logs")
        for number in range(1, celery_workers + 1):
            self.start_worker(f"worker{number}")
        self.wait_for("the scheduler", lambda: self._is_healthy("scheduler", "triggerer", "dag_processor"))

    def start_worker(self, name: str) -> None:
        options = [
            "--celery-hostname",
            f"{name}@localhost",
            "--pid",
            str(self.home / f"{name}.pid"),
            "--concurrency",
            "2",
        ]
        self._spawn(name, "airflow", "celery", "worker", "--skip-serve-logs", *options)

    def kill(self, name: str) -> None:
        """With SIGKILL, children included. All state is in PostgreSQL, which expects that of its clients."""
        process = self.processes.pop(name)
        with contextlib.suppress(psutil.NoSuchProcess):
            process.suspend()  # so that it starts no more children
            for member in [*process.children(recursive=True), process]:
                with contextlib.suppress(psutil.NoSuchProcess):
                    member.kill()
        process.wait()

    def wait_for(self, what: str, condition: Callable[[], Result | None], seconds: float = 300) -> Result:
        deadline = time.monotonic() + seconds
        while not (result := condition()):
            for name, process in self.processes.items():
                if process.poll() is not None:
                    raise RuntimeError(f"{name} has stopped; see {self.home / name}.log")
            if time.monotonic() > deadline:
                raise TimeoutError(f"waited {seconds:g} s for {what}; see the logs in {self.home}")
            time.sleep(0.25)
        return result

    def _start_redis(self) -> None:
        if not shutil.which("redis-server"):
            raise RuntimeError("redis-server is not installed")
        port = str(free_port())
        self._spawn("redis", "redis-server", "--bind", LOOPBACK, "--port", port, "--save", "")
        self.environment |= {
            "AIRFLOW__CORE__EXECUTOR": "CeleryExecutor",
            "AIRFLOW__CELERY__BROKER_URL": f"redis://{LOOPBACK}:{port}/0",
            "AIRFLOW__CELERY__RESULT_BACKEND": "db+" + self.environment["AIRFLOW__DATABASE__SQL_ALCHEMY_CONN"],
        }

    def _spawn(self, name: str, *command: str) -> None:
        with (self.home / f"{name}.log").open("a") as log:
            self.processes[name] = psutil.Popen(
                command,
                env=self.environment,
                cwd=self.home,
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
                start_new_session=True,
            )

    def _is_healthy(self, *components: str) -> bool:
        direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        try:
            with direct.open(f"{self.url}/api/v2/monitor/health", timeout=5) as response:
                health = json.load(response)
        except OSError:
            return False
        return all(health[component]["status"] == "healthy" for component in components)
