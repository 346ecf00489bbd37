"""The errors that reach users. Each carries a sentence that names the cause."""


class Fault(Exception):
    """A refused read or write: the client gets `errno`, and `last_error` gets the words."""

    def __init__(self, errno: int, message: str) -> None:
        super().__init__(message)
        self.errno = errno


class Failure(Exception):
    """Ends a command with one line on standard error."""

    exit_status = 1


class BadInput(Failure):
    """A mistake in a file or an argument, found before anything was changed."""

    exit_status = 2


def missing_module(error: ImportError) -> str:
    return f"the Python module {error.name or error} is not installed"


def cause(error: OSError) -> str:
    """An OSError in words, without Python's `[Errno 2]` prefix."""
    return error.strerror or str(error)
