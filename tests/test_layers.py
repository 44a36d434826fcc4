import ast
import re
from functools import cache
from graphlib import TopologicalSorter

import pytest

from tests.support import ROOT

# Under each package, its parts from the top down. A part may import those of the lines below, and those beside it.
LAYERS = {
    "": [
        "cli airflow api",
        "analysis operations report",
        "pipeline",
        "store formats evaluation",
        "engine",
        "settings",
        "parameters maps fragments results times",
        "errors ahead",
    ],
    "engine": ["stitching", "warm_up", "calibration", "reconstruction", "association", "preparation", "models", "jit"],
    "formats": ["reading writing", "source", "detection", "standards", "assembly", "cells layouts"],
}


@cache
def imports():
    """By module, those of the package that it imports: at the top, inside a function, or for its types alone."""
    package = ROOT / "ncc_pipeline"
    paths = {".".join(path.relative_to(package).with_suffix("").parts): path for path in package.rglob("*.py")}

    def imported(node):
        if isinstance(node, ast.ImportFrom):
            assert not node.level
            names = [f"{node.module}.{alias.name}" for alias in node.names] + [node.module]
        else:
            names = [alias.name for alias in node.names] if isinstance(node, ast.Import) else []
        return {name.removeprefix("ncc_pipeline.") for name in names if name.startswith("ncc_pipeline.")} & set(paths)

    return {name: set().union(*map(imported, ast.walk(ast.parse(path.read_text())))) for name, path in paths.items()}


def test_no_import_is_part_of_a_cycle():
    assert "engine.preparation.cleaning" in imports()["engine.preparation.stages"]
    TopologicalSorter(imports()).prepare()


@pytest.mark.parametrize("package", LAYERS)
def test_imports_point_down(package):
    prefix = f"{package}." * bool(package)
    depths = {part: depth for depth, line in enumerate(LAYERS[package]) for part in line.split()} | {"__init__": -1}
    depth = {name: depths[name.removeprefix(prefix).split(".")[0]] for name in imports() if name.startswith(prefix)}
    pairs = [(name, other) for name in depth for other in imports()[name] if other in depth]
    assert len(pairs) > 20
    assert [(name, other) for name, other in pairs if depth[other] < depth[name]] == []


def test_only_the_choice_of_a_preset_asks_which_a_stream_has():
    package = ROOT / "ncc_pipeline"
    asking = [path for path in package.rglob("*.py") if re.search(r"\.preset (==|!=|in) ", path.read_text())]
    assert [path.relative_to(package).as_posix() for path in asking] == ["engine/calibration/choice.py"]
