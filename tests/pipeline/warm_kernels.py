"""Imported by the fork server, so that the processes that tests kill spend their short lives on real work.

Polars' threads would not survive the fork, so only Numba is exercised here.
"""

import numpy as np

from ncc_pipeline.engine.association.solver.bounded import flow_to_trajectories
from ncc_pipeline.engine.association.solver.graph import new_nodes

flow_to_trajectories(new_nodes(np.ones(1, np.int64)))
