"""The asset on which other DAGs can be scheduled."""

from airflow.sdk import Asset

__all__ = ["TRAJECTORIES"]

TRAJECTORIES = Asset(name="ncc_trajectories", uri="ncc://trajectories")
"""Gets an event when trajectories were written, closed or removed. Its extra has `stream`, `run_id` and counts."""
