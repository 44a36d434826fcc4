import re

from tests.support import ROOT

LAYERS = [
    ("cli", "airflow"),
    ("analysis", "operations", "report"),
    ("pipeline",),
    ("store", "formats", "evaluation"),
    ("engine",),
]


def test_imports_point_one_way():
    depth = {package: place for place, layer in enumerate(LAYERS) for package in layer}
    imports = {
        (package, imported)
        for package in depth
        for path in (ROOT / "ncc_pipeline" / package).rglob("*.py")
        for imported in re.findall(r"(?:from|import) ncc_pipeline\.(\w+)", path.read_text())
        if imported in depth
    }
    assert ("pipeline", "engine") in imports
    assert {(package, imported) for package, imported in imports if depth[imported] < depth[package]} == set()


def test_only_the_models_ask_which_preset_a_stream_has():
    package = ROOT / "ncc_pipeline"
    asking = [path for path in package.rglob("*.py") if re.search(r"\.preset (==|!=|in) ", path.read_text())]
    assert [path.relative_to(package).as_posix() for path in asking] == ["engine/models/choice.py"]
