"""How a trajectory divides into pieces. Stored points depend on this."""

from ncc_pipeline.settings import Settings

PIECE_SECONDS = 300.0


def lookahead(settings: Settings) -> float:
    """How far past its end a piece depends on fragments: across any gap, and some way beyond."""
    return settings.max_gap + 10.0
