"""Simulated scenes, and scores against labels, true positions and physics."""
