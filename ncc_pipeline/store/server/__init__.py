"""The server itself: the embedded one, its settings and roles, dumps and restores."""
