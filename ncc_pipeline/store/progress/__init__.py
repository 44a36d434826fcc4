"""How far a stream has come: checkpoints, replays under way, and the log of runs."""
