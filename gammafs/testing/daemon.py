"""`gammafs serve` as a child process, since a process can have only one FUSE mount."""

import os
import select
import signal
import socket
import subprocess
import sys
import time
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Self

from gammafs.client import tree
from gammafs.testing.janitor import Janitor

_PATIENCE_S = 60.0


def _now_s() -> float:
    """The monotonic clock, by a call that freezegun leaves running."""
    return time.clock_gettime(time.CLOCK_MONOTONIC)


def _temporary_name() -> Path:
    """A name for a new folder. `tempfile` would make a file before the janitor knew of it."""
    return Path(os.environ.get("TMPDIR") or "/tmp", f"gammafs-{os.urandom(8).hex()}").absolute()


class Daemon:
    """One daemon, which runs within a `with` block, and ends with this program at the latest.

    Its mount, state and log are under `folder`, or with None under a temporary folder. `config` is
    TOML text, or a path. `args` are more options for `gammafs serve`, and `env` is added to its
    environment.
    """

    def __init__(
        self,
        folder: Path | None,
        config: str | Path | None,
        args: Sequence[str] = (),
        env: Mapping[str, str] | None = None,
    ) -> None:
        is_temporary = folder is None
        folder = folder or _temporary_name()
        self.folder = folder
        self.mount = folder / "mnt"
        self.state_dir = folder / "state"
        self.runtime_dir = folder / "live"
        self.args = list(args)
        self.env = dict(env or {})
        self.process: subprocess.Popen[bytes] | None = None
        self._janitor = Janitor(self.mount, folder if is_temporary else None)
        if is_temporary:
            folder.mkdir(0o700)
        else:
            folder.mkdir(parents=True, exist_ok=True)
        (folder / "log").touch()
        self.config = folder / "board.toml" if isinstance(config, str) else config
        if isinstance(config, str):
            self.describe(config)
        self._notices = socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM)
        self._notices.bind("")

    def __enter__(self) -> Self:
        try:
            self.start()
        except BaseException:
            self.close()
            raise
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    @property
    def log(self) -> str:
        """All that the daemon has printed, over every start."""
        return (self.folder / "log").read_text(errors="replace")

    @property
    def last_words(self) -> str:
        """The log's last line, which says why a daemon did not start."""
        return (
            self.log.rstrip().rpartition("\n")[2].removeprefix("gammafs: ")
            or "the daemon said nothing"
        )

    @property
    def is_running(self) -> bool:
        return self.process is not None and self.process.poll() is None

    def describe(self, config: str) -> None:
        """Replace the TOML text, for the next start or reload."""
        if self.config != self.folder / "board.toml":
            raise ValueError("only a board that was given as TOML text can be described anew")
        (self.folder / "board.toml").write_text(config, encoding="utf-8")

    def start(self) -> None:
        """Start the daemon, and wait until the tree is mounted."""
        # With -P, no module in the present folder takes the place of one that the daemon needs.
        argv = [sys.executable, "-P", "-m", "gammafs", "serve", str(self.mount), *self.args]
        argv += ["--state-dir", str(self.state_dir), "--runtime-dir", str(self.runtime_dir)]
        if self.config:
            argv += ["--config", str(self.config)]
        address = "@" + self._notices.getsockname()[1:].decode()
        self.forget_notices()
        with open(self.folder / "log", "ab") as log:
            self.process = subprocess.Popen(
                argv,
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
                env={**os.environ, "NOTIFY_SOCKET": address, **self.env},
                process_group=self._janitor.group,
            )
        self.wait_for_notice("READY=1")

    def wait_for_notice(self, notice: str) -> None:
        """Wait for a message that the daemon would send to systemd."""
        deadline = _now_s() + _PATIENCE_S
        while self.process and _now_s() < deadline:
            if select.select([self._notices], [], [], 0.05)[0]:
                if self._notices.recv(4096).decode() == notice:
                    return
            elif self.process.poll() is not None:
                break
        raise RuntimeError(f"gammafs never said {notice}:\n{self.log}")

    def forget_notices(self) -> None:
        """Drop the messages for systemd that have come so far."""
        while select.select([self._notices], [], [], 0)[0]:
            self._notices.recv(4096)

    def stop(self, how: signal.Signals = signal.SIGTERM) -> int:
        """Signal the daemon, and return its exit status.

        SIGKILL leaves a stale mount, which `start` clears.
        """
        assert self.process, "the daemon is not running"
        process, self.process = self.process, None
        process.send_signal(how)
        try:
            self.wait_until(lambda: process.poll() is not None, _PATIENCE_S)
            return process.returncode
        finally:
            process.kill()

    def restart(self, how: signal.Signals = signal.SIGTERM) -> None:
        self.stop(how)
        self.start()

    def reload(self, config: str | None = None) -> None:
        """Have the daemon read its config again, or this new TOML text, and wait until it has."""
        assert self.process, "the daemon is not running"
        if config is not None:
            self.describe(config)
        self.forget_notices()
        self.process.send_signal(signal.SIGHUP)
        self.wait_for_notice("RELOADING=1")
        self.wait_for_notice("READY=1")

    def close(self) -> None:
        """Stop the daemon if it runs, and clear any mount that it left."""
        try:
            if self.process:
                self.stop()
            self._check()
        finally:
            self._notices.close()
            self._janitor.finish()

    def _check(self) -> None:
        """Raise AssertionError if what the stopped daemon left shows that the test has failed."""

    def read(self, path: str) -> str:
        """Read a file under the mount, without its newline."""
        return tree.read(self.mount / path)

    def write(self, path: str, value: object) -> None:
        """Write a file under the mount. Raises OSError with the errno that any client would get."""
        tree.write(self.mount / path, value)

    def state(self, label: str) -> str:
        """A chip's state in `status`: attached, failing or waiting."""
        return {line.label: line.state for line in tree.Tree(self.mount).status()}[label]

    @staticmethod
    def wait_until(condition: Callable[[], object], timeout_s: float = 20.0) -> None:
        """Call `condition` until it is true. Raises TimeoutError after `timeout_s`."""
        deadline = _now_s() + timeout_s
        while not condition():
            if _now_s() > deadline:
                raise TimeoutError(f"the condition did not come true in {timeout_s:g} s")
            time.sleep(0.01)
