import os
import shutil
import subprocess
import sys
from pathlib import Path

import polars as pl
import pytest

import ncc_pipeline as ncc
from ncc_pipeline.store.server.embedded import EmbeddedServer
from tests.support import ROOT, as_ordinary_user, line

SOLVE = """
import logging, ncc_pipeline
logging.basicConfig(level="INFO")
solver = ncc_pipeline.OnlineSolver()
solver.add("a")
print(solver.trajectories(), ncc_pipeline.__file__)
"""
VERIFY_WITHOUT_OR_TOOLS = """
import sys
sys.modules["ortools"] = None  # importing it now fails, as if it were not installed
from ncc_pipeline.cli.main import main
main()
"""


def test_verify_needs_no_or_tools(db, url):
    db.insert(pl.concat([line("a", 0, 5), line("b", 6, 10)]))
    ncc.run(db)
    command, environment = [sys.executable, "-c", VERIFY_WITHOUT_OR_TOOLS, "verify"], {"NCC_DATABASE_URL": url}
    assert "Verified" in subprocess.check_output(command, env=os.environ | environment, text=True)
    assert [path for path in (ROOT / "ncc_pipeline").rglob("*.py") if "ortools" in path.read_text()] == []


def test_a_read_only_installation_and_home_compile_once(tmp_path):
    site, scratch = tmp_path / "site", tmp_path / "scratch"
    shutil.copytree(ROOT / "ncc_pipeline", site / "ncc_pipeline", ignore=shutil.ignore_patterns("__pycache__"))
    for folder in (site, *(path for path in site.rglob("*") if path.is_dir())):
        folder.chmod(0o555)
    scratch.mkdir()
    command = [*as_ordinary_user(scratch), sys.executable, "-c", SOLVE]
    environment = {"HOME": str(site), "TMPDIR": str(scratch), "PATH": os.environ["PATH"]}
    first, second = (
        subprocess.run(command, cwd=site, env=environment, capture_output=True, text=True, check=True) for _ in range(2)
    )
    assert first.stdout == second.stdout == f"[['a']] {site}/ncc_pipeline/__init__.py\n"
    assert ("Compiling" in first.stderr, "Compiling" in second.stderr) == (True, False)


@pytest.mark.packaging
@pytest.mark.parametrize("source", ["wheel", "git"])
def test_an_installed_package_runs_the_demo_outside_the_checkout(source, tmp_path, request):
    def call(*command):
        environment = {**os.environ, "NCC_HOME": str(tmp_path / "home")}
        return subprocess.check_output(command, cwd=tmp_path, env=environment, text=True)

    request.addfinalizer(EmbeddedServer(tmp_path / "home").stop)
    call(sys.executable, "-m", "venv", "venv")
    package, pip = f"git+{ROOT.as_uri()}", tmp_path / "venv/bin/pip"
    if source == "wheel":
        call(Path(sys.executable).with_name("uv"), "build", "--out-dir", "dist", ROOT)
        [package] = tmp_path.glob("dist/*.whl")
    call(pip, "install", "--quiet", "--constraint", ROOT / "requirements.lock", package)
    assert "Distinct objects  137           548        137" in call(tmp_path / "venv/bin/ncc", "demo")
    assert (tmp_path / "ncc-demo.html").exists()
    assert "ortools" not in call(pip, "freeze")
    assert "Verified" in call(tmp_path / "venv/bin/ncc", "verify", "--stream", "demo")
