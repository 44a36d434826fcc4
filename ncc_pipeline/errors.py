"""Errors whose message is meant for the user."""


class NccError(Exception):
    """Something the user can put right; the message names the cause."""


class DatabaseUnavailableError(NccError):
    """The server is down, or ended the session. Trying again may help."""


class NotPermittedError(NccError):
    """The role lacks a right."""


class StreamBusyError(NccError):
    """Another run has the stream, and this one was not to wait."""
