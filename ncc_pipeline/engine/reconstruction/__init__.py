"""From the fragments of a trajectory to smooth, physically possible points."""
