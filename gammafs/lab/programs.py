"""Runs a user's program, or asks the user, on behalf of a meter, a screen or a calibrator."""

import contextlib
import os
import re
import shlex
import signal
import subprocess
import sys
import tempfile
from collections.abc import Mapping
from typing import IO

from gammafs.errors import BadInput, Failure, cause
from gammafs.text import decode, one_line

# How much of a program's output is read.
_MOST_BYTES = 4096
# How much of the end of its standard error goes into a message.
_LAST_BYTES = 300


def split(text: str, option: str) -> list[str]:
    """Split a command line into words as a shell would. `option` is named in an error."""
    try:
        return shlex.split(text)
    except ValueError as error:
        raise BadInput(f"{option}: {str(error).lower()}") from None


class Command:
    """A user's command line. It is split into words as a shell would, and run without a shell."""

    def __init__(self, text: str, option: str, timeout_s: float) -> None:
        self._argv = split(text, option)
        self._option, self._timeout_s = option, timeout_s
        if not self._argv:
            raise BadInput(f"{option}: give a program after 'command:'")
        # For messages.
        self.name = shlex.quote(self._argv[0])

    def run(self, *words: str, env: Mapping[str, str] | None = None) -> str:
        """Run the command with these further words, and return what it printed.

        Its output goes to files and not to pipes, since it may leave a viewer running.
        """
        name = " ".join([self.name, *map(shlex.quote, words)])
        with tempfile.TemporaryFile() as out, tempfile.TemporaryFile() as errors:
            try:
                process = subprocess.Popen(
                    [*self._argv, *words],
                    stdin=subprocess.DEVNULL,
                    stdout=out,
                    stderr=errors,
                    env={**os.environ, **(env or {})},
                    start_new_session=True,
                )
            except OSError as error:
                raise Failure(f"{self._option}: {self._argv[0]}: {cause(error)}") from None
            try:
                status = process.wait(self._timeout_s)
            except subprocess.TimeoutExpired:
                raise Failure(f"'{name}' timed out after {self._timeout_s:g} s") from None
            finally:
                if process.poll() is None:
                    with contextlib.suppress(OSError):
                        os.killpg(process.pid, signal.SIGKILL)
                    process.wait()
            if status:
                raise Failure(f"'{name}' failed with status {status}{last_words(errors)}")
            return decode(os.pread(out.fileno(), _MOST_BYTES, 0))


def last_words(errors: IO[bytes]) -> str:
    """The end of what a program wrote to this file, after a colon; or nothing."""
    start = max(0, os.fstat(errors.fileno()).st_size - _LAST_BYTES)
    text = " ".join(decode(os.pread(errors.fileno(), _LAST_BYTES, start)).split())
    return f": {text}" if text else ""


def reading(text: str) -> float | None:
    """Parse one number, with a decimal point or comma and perhaps its unit. Other text is None."""
    number = r"[+-]?(?:[0-9]{1,9}[.,]?[0-9]{0,30}|[.,][0-9]{1,30})(?:e[+-]?[0-9]{1,2})?"
    match = re.fullmatch(rf"({number}) ?(?:%|cd/m[2²]|nits?)?", text.strip(), re.IGNORECASE)
    return float(match[1].replace(",", ".")) if match else None


def ask(question: str) -> str:
    """Put a question on standard error, and return the line that is typed."""
    # On a terminal, the question replaces the line that shows the progress.
    erase = "\r\x1b[K" if sys.stderr.isatty() else ""
    print(erase + one_line(question), end=" ", file=sys.stderr, flush=True)
    if not (answer := sys.stdin.readline()):
        raise Failure("standard input ended before the answer")
    return answer.strip()
