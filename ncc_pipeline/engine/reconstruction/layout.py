"""How a trajectory divides into pieces. Stored points depend on this."""

from ncc_pipeline.fragments import Array
from ncc_pipeline.settings import Settings

PIECE_SECONDS = 300.0

Resume = dict[str, tuple[int, Array]]
"""For some trajectories, the first piece to fit and the seam before it."""


def lookahead(settings: Settings) -> float:
    """How far past its end a piece depends on fragments: across any gap, and some way beyond."""
    return settings.max_gap + 10.0
