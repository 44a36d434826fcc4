"""What comes in: fragments, the queue of their changes, and users' own tables."""
