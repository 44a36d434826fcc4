"""From prepared fragments to links: prices by the model, the solver, and the window that a checkpoint holds."""
