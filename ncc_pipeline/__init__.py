"""Stitch tracker fragments into whole trajectories with online negative cycle canceling.

The names in `__all__`, and those of `ncc_pipeline.airflow`, are the public API. All else is private.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from ncc_pipeline.api import Stitched, calibrate, stitch
    from ncc_pipeline.engine.association.solver.online import OnlineSolver
    from ncc_pipeline.errors import NccError
    from ncc_pipeline.operations.defining import create_stream
    from ncc_pipeline.pipeline.jobs import RunSummary, backfill, run
    from ncc_pipeline.pipeline.load_report import LoadReport
    from ncc_pipeline.pipeline.loading import load
    from ncc_pipeline.settings import Settings
    from ncc_pipeline.store.database import Database

__all__ = [
    "Database",
    "LoadReport",
    "NccError",
    "OnlineSolver",
    "RunSummary",
    "Settings",
    "Stitched",
    "backfill",
    "calibrate",
    "create_stream",
    "load",
    "run",
    "stitch",
]

# Imported on first use: `ncc --help` and Airflow's DAG parser must not wait for Numba.
_MODULES = {
    "Database": "store.database",
    "LoadReport": "pipeline.load_report",
    "NccError": "errors",
    "OnlineSolver": "engine.association.solver.online",
    "RunSummary": "pipeline.jobs",
    "Settings": "settings",
    "Stitched": "api",
    "backfill": "pipeline.jobs",
    "calibrate": "api",
    "create_stream": "operations.defining",
    "load": "pipeline.loading",
    "run": "pipeline.jobs",
    "stitch": "api",
}


def __getattr__(name: str) -> Any:
    if name not in _MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_MODULES[name]}"), name)
