"""Runs the command inside the tests' process, which saves starting Python and importing numpy."""

import contextlib
import os
import re
import subprocess
import sys
import tempfile
import threading
import warnings
from unittest import mock

from gammafs.cli import main

# These take over or replace their process, or remember what they learn of the machine.
_OWN_PROCESS = ("serve", "simulate", "exec", "doctor")
# Python, the loader or a library reads these only once.
_READ_AT_START = re.compile(r"(PYTHON|LD_|LC_|MPL|XDG_).*|LANG|TZ|HOME|TMPDIR")
_STREAMS = (
    ("stdin", "r", "strict"),
    ("stdout", "w", "strict"),
    ("stderr", "w", "backslashreplace"),
)


def can_run(argv, options):
    """Whether `run` would do what subprocess.run does with these options."""
    env = options.get("env")
    changed = set() if env is None else set(env.items()) ^ set(os.environ.items())
    return (
        not set(argv[:1]) & set(_OWN_PROCESS)
        and set(options) <= {"input", "cwd", "env"}
        and not any(_READ_AT_START.fullmatch(name) for name, _ in changed)
        and threading.current_thread() is threading.main_thread()
    )


def run(argv, input=None, cwd=None, env=None):
    with contextlib.ExitStack() as stack:
        files = [stack.enter_context(tempfile.TemporaryFile("w+")) for _ in _STREAMS]
        files[0].write(input or "")
        files[0].seek(0)
        with (
            contextlib.chdir(cwd or "."),
            mock.patch.dict(os.environ, env or {}, clear=env is not None),
            _standard_streams(files),
            _warnings_printed(),
        ):
            try:
                status = main(argv)
            except SystemExit as leaving:
                status = leaving.code or 0
        for file in files:
            file.seek(0)
        return subprocess.CompletedProcess(argv, status, files[1].read(), files[2].read())


@contextlib.contextmanager
def _standard_streams(files):
    """Moves the descriptors too, for /dev/stdout and for the programs that a command starts."""
    with contextlib.ExitStack() as stack:
        for number, (name, mode, errors) in enumerate(_STREAMS):
            before = os.dup(number)
            stack.callback(os.close, before)
            stack.callback(os.dup2, before, number)
            os.dup2(files[number].fileno(), number)
            stream = stack.enter_context(open(number, mode, 1, errors=errors, closefd=False))
            stack.enter_context(mock.patch.object(sys, name, stream))
        yield


@contextlib.contextmanager
def _warnings_printed():
    """pytest would collect a warning that a user sees on standard error."""

    def show(message, category, filename, lineno, *_):
        sys.stderr.write(warnings.formatwarning(message, category, filename, lineno))

    with warnings.catch_warnings():
        for hidden in (DeprecationWarning, PendingDeprecationWarning, ResourceWarning):
            warnings.simplefilter("ignore", hidden)
        warnings.showwarning = show
        yield
