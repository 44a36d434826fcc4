"""How long work tells its caller how far it is."""

from collections.abc import Callable

Progress = Callable[[str, int, int | None], None]
"""Called with the name of a phase, the units done since the last call, and the phase's total if known."""


def silent(phase: str, done: int, total: int | None) -> None:
    """The default."""
