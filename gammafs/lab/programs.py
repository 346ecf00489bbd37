"""What the meters and screens that lean on a user's command, or on the user, have in common."""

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

_MOST_BYTES, _LAST_BYTES = 4096, 300


def split(text: str, option: str) -> list[str]:
    try:
        return shlex.split(text)
    except ValueError as error:
        raise BadInput(f"{option}: {str(error).lower()}") from None


class Command:
    """Split into words as a shell would, and run without one."""

    def __init__(self, text: str, option: str, timeout_s: float) -> None:
        self._argv = split(text, option)
        self._option, self._timeout_s = option, timeout_s
        if not self._argv:
            raise BadInput(f"{option}: give a program after 'command:'")
        # For messages.
        self.name = shlex.quote(self._argv[0])

    def run(self, *words: str, env: Mapping[str, str] | None = None) -> str:
        """Returns what it printed. That goes to files, since it may leave a viewer running."""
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
    said = " ".join(decode(os.pread(errors.fileno(), _LAST_BYTES, start)).split())
    return f": {said}" * bool(said)


def reading(text: str) -> float | None:
    """One number, with a decimal point or comma, and perhaps its unit."""
    number = r"[+-]?(?:[0-9]{1,9}[.,]?[0-9]{0,30}|[.,][0-9]{1,30})(?:e[+-]?[0-9]{1,2})?"
    found = re.fullmatch(rf"({number}) ?(?:%|cd/m[2²]|nits?)?", text.strip(), re.IGNORECASE)
    return float(found[1].replace(",", ".")) if found else None


def ask(question: str) -> str:
    # On a terminal, over the line that shows the progress.
    print(
        "\r\x1b[K" * sys.stderr.isatty() + one_line(question), end=" ", file=sys.stderr, flush=True
    )
    if not (answer := sys.stdin.readline()):
        raise Failure("standard input ended before the answer")
    return answer.strip()
