"""Any meter that ArgyllCMS drives, through its `spotread`."""

import contextlib
import os
import re
import select
import signal
import subprocess
import sys
import time
from pathlib import Path

from gammafs.errors import Failure, NoFlicker, cause
from gammafs.lab.programs import ask, split

_READY = "any other key to take a reading: "
_PROMPT_WORDS = ("key to", "to abort", "to continue", "to retry")
_RESULT = re.compile(r"Result is XYZ: \S+ (-?[0-9.]+) ")


def _ends_in_prompt(output: str) -> bool:
    """Whether the last line of spotread's output asks for a key."""
    line = output.rstrip("\n").rpartition("\n")[2].lower()
    return line.endswith((":", ": ")) and any(words in line for words in _PROMPT_WORDS)


def _is_ready(output: str) -> bool:
    return output.rstrip("\n").endswith(_READY)


def _last_words(output: str) -> str:
    """The end of spotread's output, on one line."""
    return " ".join(output.split())[-200:]


class Spotread:
    """A meter that is read by pressing keys in one `spotread`, which runs until `close`."""

    def __init__(self, more_options: str, timeout_s: float) -> None:
        self.name = "ArgyllCMS spotread"
        self.warnings: list[str] = []
        self._argv = ["spotread", "-e", "-x", *split(more_options, "--meter")]
        self._timeout_s = timeout_s
        self._process: subprocess.Popen[bytes] | None = None

    def open(self) -> None:
        if not any(Path("/dev/bus/usb").glob("*")):
            raise Failure(
                "/dev/bus/usb is missing or empty, so spotread would open every device in /dev, "
                "a watchdog too; plug the meter in, or use another"
            )
        if ports := ", ".join(sorted(map(str, Path("/dev").glob("ttyUSB*")))):
            # Printed at once too: the user may want to stop spotread, which may never get ready.
            print(f"gammafs: warning: spotread will write to {ports}", file=sys.stderr)
            self.warnings.append(
                f"spotread looked for meters on {ports}; check any other device there"
            )
        try:
            self._process = subprocess.Popen(
                self._argv,
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=subprocess.STDOUT,
                bufsize=0,
                env={**os.environ, "ARGYLL_NOT_INTERACTIVE": "1"},
                start_new_session=True,
            )
        except OSError as error:
            raise Failure(f"spotread: {cause(error)}; install ArgyllCMS") from None
        self._until_ready()

    def close(self) -> None:
        """Tell spotread to quit, and then kill it, since it outlives its standard input."""
        if process := self._process:
            with contextlib.suppress(OSError, subprocess.TimeoutExpired):
                process.communicate(b"q\nq\n", timeout=1)
            if process.poll() is None:
                os.killpg(process.pid, signal.SIGKILL)
                process.wait()
            self._process = None

    def _press(self) -> None:
        assert self._process
        assert self._process.stdin
        with contextlib.suppress(BrokenPipeError):  # The next read says why.
            self._process.stdin.write(b" \n")

    def _until_prompt(self) -> str:
        """Read spotread's output up to its next prompt, and return that output."""
        assert self._process
        assert self._process.stdout
        deadline, output = time.monotonic() + self._timeout_s, ""
        while not _ends_in_prompt(output):
            left_s = max(0, deadline - time.monotonic())
            if not (left_s and select.select([self._process.stdout], [], [], left_s)[0]):
                raise Failure(f"spotread timed out after {self._timeout_s:g} s")
            if not (more := self._process.stdout.read(4096)):
                complaint = re.search(r"(?im)^.*(diagnostic|error|failed).*$", output)
                why = complaint[0] if complaint else _last_words(output)
                raise Failure(f"spotread ended: {why.strip()}; is the meter plugged in?")
            output = output[-20_000:] + more.decode(errors="replace")
        return output

    def _until_ready(self) -> str:
        """Answer spotread's prompts until it offers a reading. Returns all that it printed."""
        everything = output = self._until_prompt()
        while True:
            if failed := re.search(r"(?m)^.*(Spot read|Calibration) failed.*$", output):
                raise Failure(f"spotread: {failed[0].strip()}")
            if _is_ready(output):
                return everything
            # It wants to calibrate, for which the user must cap the meter.
            ask(f"spotread says: {_last_words(output)} Press Enter when that is done:")
            self._press()
            output = self._until_prompt()
            everything += output
            if _is_ready(output):
                ask("Put the meter back on the panel, and press Enter:")

    def luminance(self) -> float:
        for _ in range(2):  # The first key may start a calibration, and not a reading.
            self._press()
            if result := _RESULT.search(self._until_ready()):
                return float(result[1])
        raise Failure("spotread gave no result")

    def flicker(self) -> float:
        raise NoFlicker("spotread does not measure flicker")
