"""The Apache Airflow provider. Its public names are those in the `__all__` of its modules."""

from importlib.metadata import version
from typing import Any


def get_provider_info() -> dict[str, Any]:
    def modules(name: str) -> list[dict[str, Any]]:
        return [{"integration-name": "NCC", "python-modules": [f"{__name__}.{name}"]}]

    return {
        "package-name": "ncc-pipeline",
        "name": "NCC pipeline",
        "description": "Stitches tracker fragments in PostgreSQL into trajectories.",
        "versions": [version("ncc-pipeline")],
        "integrations": [{"integration-name": "NCC", "tags": ["software"]}],
        "hooks": modules("hooks"),
        "operators": modules("operators"),
        "sensors": modules("sensors"),
        "triggers": modules("sensors"),
    }
