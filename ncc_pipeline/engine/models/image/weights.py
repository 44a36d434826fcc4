"""The weights of the image model's three judgements, each a log-odds that is a weighted sum of named terms.

They were fitted to the ground truth of six sets of videos by `python -m benchmarks.image_weights`.
"""

from collections.abc import Mapping

import numpy as np

from ncc_pipeline.fragments import Array

Terms = dict[str, Array]

# The fit judges each pair alone, and a wrong pair mostly has a better rival. So more links pay than it says,
# unless the objects change shape and the tracker knows them again by their looks.
EAGERNESS = 1.5

LINK = {
    "x_miss": 0.47,
    "x_speed": 0.16,
    "y_miss": 0.4,
    "y_speed": -0.03,
    "any": -0.56,
    "log_gap": -0.63,
    "overlapping": 0.23,
    "at_edge": -0.46,
    "crossing": -0.57,
    "log_shorter": 0.18,
    "log_longer": -0.15,
    "bridging": -0.49,
    "deforming": 0.26,
    "log_unrest": -0.18,
    "nearness": 0.17,
    "parked": 0.49,
    "height": 0.42,
}
FILL = {"any": 0.73, "log_seconds": 0.62, "log_distance": -0.05, "log_bend": -0.84, "resizing": -1.07}
FALSE_TRACK = {"any": 0.95, "log_boxes": -0.64, "low_score": 2.3}


def log_odds(terms: Terms, weights: Mapping[str, float]) -> Array:
    return np.asarray(sum(weights[name] * values for name, values in terms.items()))
