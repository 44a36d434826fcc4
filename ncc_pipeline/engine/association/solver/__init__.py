"""Min-cost circulation by negative cycle canceling (Wang, Ji, Barbour and Work, arXiv 2311.04749)."""
