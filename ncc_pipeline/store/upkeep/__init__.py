"""Counting, pruning and handing over what is stored."""
