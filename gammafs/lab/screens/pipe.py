"""The two ends of a screen that is on another machine: `--show pipe:CMD` and `pattern --stdin`.

Each request is one line of JSON, and so is its answer. docs/bench.md has their keys.
"""

import contextlib
import json
import os
import select
import signal
import subprocess
import tempfile
import time
from collections.abc import Callable, Mapping
from typing import IO, Any

from gammafs.client.signals import Signals
from gammafs.errors import BadInput, Failure, Interrupted, cause
from gammafs.inversions import INVERSIONS
from gammafs.lab.programs import last_words, split
from gammafs.lab.screens.patterns import NAMES, Pattern
from gammafs.lab.screens.protocol import PatternScreen, confirm_shown
from gammafs.text import one_line, quote

_MOST_LINE_BYTES = 1 << 16
# The far end gets this long to put the console back. It does so all the same if it is cut off.
_CLOSING_S = 5.0


class PipeScreen:
    """The station's end: a screen that sends its pictures to a program, as requests."""

    def __init__(self, text: str, bits: int, timeout_s: float, exact: bool) -> None:
        self.name = f"pipe:{text}"
        self.warning: str | None = None
        self._argv = split(text, "--show")
        # The command as messages show it.
        self._command = f"'{text.strip()}'"
        self._bits, self._timeout_s, self._exact = bits, timeout_s, exact
        self._process: subprocess.Popen[bytes] | None = None
        self._heard, self._caption = b"", ""
        if not self._argv:
            raise BadInput("--show: give a program after 'pipe:'")

    def open(self) -> None:
        self._errors, self._heard = tempfile.TemporaryFile(), b""  # noqa: SIM115
        try:
            self._process = subprocess.Popen(
                self._argv,
                bufsize=0,
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=self._errors,
                start_new_session=True,
            )
        except OSError as error:
            self._errors.close()
            raise Failure(f"--show: {self._argv[0]}: {cause(error)}") from None
        warning = self._ask("open", bits=self._bits, exact=self._exact).get("warning")
        self.warning = one_line(str(warning)) if warning else None

    def close(self) -> None:
        if self._process and (problem := self._end(_CLOSING_S)):
            raise Failure(f"{self._command} {problem}")

    def show(self, grey: int, inversion: str = "") -> None:
        self.draw(Pattern("flicker" if inversion else "grey", self._bits, grey, inversion))

    def draw(self, pattern: Pattern) -> None:
        picture = {key: getattr(pattern, key) for key in ("name", "grey", "inversion", "steps")}
        self._caption = one_line(str(self._ask("draw", **picture).get("caption") or ""))

    def caption(self, pattern: Pattern) -> str:
        return self._caption or f"Showing {pattern}"

    def confirm_shown(self) -> None:
        if self._process:
            self._ask("check")

    def _ask(self, verb: str, **keys: object) -> Mapping[str, Any]:
        """Send a request, and return its answer. The far end's error is raised here."""
        if not (process := self._process):
            raise Failure(f"{self._command} has ended")
        assert process.stdin
        with contextlib.suppress(BrokenPipeError):  # Its output then ends too.
            process.stdin.write(json.dumps({"do": verb, **keys}).encode() + b"\n")
        deadline = time.monotonic() + self._timeout_s
        # A login's greeting, or a terminal's echo of the request, is no answer.
        answer: Mapping[str, Any] = {}
        while not isinstance(answer.get("ok"), bool):
            answer = _parsed(self._line(deadline))
        if not answer["ok"]:
            kind = BadInput if answer.get("status") == BadInput.exit_status else Failure
            raise kind(f"{self._command}: {one_line(str(answer.get('error')))}")
        return answer

    def _line(self, deadline: float) -> bytes:
        """The next line that the program prints. If none comes in time, the program is ended."""
        source = self._process and self._process.stdout
        assert source
        while b"\n" not in self._heard:
            left_s = deadline - time.monotonic()
            if left_s <= 0 or not select.select([source], [], [], left_s)[0]:
                self._end(0)
                raise Failure(f"{self._command} gave no answer within {self._timeout_s:g} s")
            if not (data := os.read(source.fileno(), _MOST_LINE_BYTES)):
                problem = self._end(_CLOSING_S) or "ended without an answer"
                raise Failure(f"{self._command} {problem}")
            self._heard = self._heard[-_MOST_LINE_BYTES:] + data
        line, _, self._heard = self._heard.partition(b"\n")
        return line

    def _end(self, wait_s: float) -> str | None:
        """Close the pipe, and stop the program if it stays. Returns how it failed, if it did."""
        process, self._process = self._process, None
        assert process
        assert process.stdin
        process.stdin.close()
        with self._errors, contextlib.closing(process.stdout or process.stdin):
            # Signal 0 does nothing, so the program first gets `wait_s` to end by itself.
            for number in (0, signal.SIGTERM, signal.SIGKILL):
                with contextlib.suppress(OSError):
                    os.killpg(process.pid, number)
                with contextlib.suppress(subprocess.TimeoutExpired):
                    status = process.wait(1 if number else wait_s)
                    reason = last_words(self._errors)
                    return None if number or not status else f"failed with status {status}{reason}"
        return None


def _parsed(line: bytes) -> Mapping[str, Any]:
    """The JSON object on a line. It is empty if the line holds anything else."""
    with contextlib.suppress(ValueError, RecursionError):
        if isinstance(value := json.loads(line), dict):
            return value
    return {}


def _whole(request: Mapping[str, Any], key: str, low: int, high: int, default: int) -> int:
    """A request's value for `key`, which must be a whole number from `low` to `high`."""
    if type(value := request.get(key, default)) is not int or not low <= value <= high:
        raise BadInput(f"{key} must be from {low} to {high}, and not {quote(value)}")
    return value


class FarEnd:
    """The unit's end, which carries requests out on a screen.

    `choose` makes that screen, from the bits and whether every grey must be exact.
    """

    def __init__(self, choose: Callable[[int, bool], PatternScreen]) -> None:
        self._choose, self._bits = choose, 8
        self._screen: PatternScreen | None = None

    def serve(self, requests: IO[bytes], answers: IO[bytes]) -> None:
        """Answer requests until either pipe closes or a signal comes, and put the console back."""
        with Signals() as signals, contextlib.suppress(Interrupted):
            try:
                while line := requests.readline(_MOST_LINE_BYTES):
                    if line.strip():
                        answers.write(json.dumps(self._answer(line)).encode() + b"\n")
                        answers.flush()
            finally:
                signals.hold()
                self._close()

    def _close(self) -> None:
        screen, self._screen = self._screen, None
        if screen:
            screen.close()

    def _answer(self, line: bytes) -> dict[str, object]:
        try:
            return {"ok": True, **self._obey(_parsed(line))}
        except Failure as failure:
            return {"ok": False, "status": failure.exit_status, "error": str(failure)}

    def _obey(self, request: Mapping[str, Any]) -> dict[str, object]:
        verb = request.get("do")
        if verb == "open":
            return self._open(_whole(request, "bits", 4, 12, 8), bool(request.get("exact", True)))
        if verb not in ("draw", "check"):
            raise BadInput('send one JSON object a line, whose "do" is open, draw or check')
        if not self._screen:
            raise BadInput("the screen is not open")
        if verb == "check":
            confirm_shown(self._screen)
            return {}
        pattern = self._pattern(request)
        self._screen.draw(pattern)
        return {"caption": self._screen.caption(pattern)}

    def _open(self, bits: int, exact: bool) -> dict[str, object]:
        self._close()
        screen = self._screen = self._choose(bits, exact)
        self._bits = bits
        try:
            screen.open()
        except Failure:
            self._close()
            raise
        return {"warning": screen.warning}

    def _pattern(self, request: Mapping[str, Any]) -> Pattern:
        name, inversion = request.get("name"), request.get("inversion", "")
        greys = 1 << self._bits
        if name not in NAMES:
            raise BadInput(f"name must be one of {', '.join(NAMES)}, and not {quote(name)}")
        if inversion not in ([*INVERSIONS] if name == "flicker" else [""]):
            raise BadInput(f"{quote(inversion)} is no inversion for the pattern {name}")
        grey = _whole(request, "grey", 0, greys - 1, 0)
        return Pattern(name, self._bits, grey, inversion, _whole(request, "steps", 2, greys, 16))
