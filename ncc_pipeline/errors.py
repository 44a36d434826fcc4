"""Errors whose message is meant for the user."""


class NccError(Exception):
    """Something the user can put right; the message names the cause."""
