"""Pictures of a stream: a self-contained page, or the time-space diagram alone."""
