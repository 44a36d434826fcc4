"""What comes out: decisions, trajectories and their points."""
