"""The errors that tbdrun explains to its user, in place of a traceback."""


class InputError(ValueError):
    """Something that the user gave is wrong. The message names the cause and the remedy."""


class RunError(RuntimeError):
    """A run could not go on. Finished trials are kept, and the same call resumes it."""


class ProgramError(Exception):
    """A filter in another process crashed, hung or gave a malformed answer. It becomes a `RunError`."""
