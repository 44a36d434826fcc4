"""Imported by the fork server, so that the processes that tests kill spend their short lives on real work.

Polars' threads would not survive the fork, so only Numba is exercised here.
"""

import numpy as np

from ncc_pipeline.engine.reconstruction.piece_fitting import sample_rates

sample_rates(np.arange(3.0), np.array([[0, 3]]))
