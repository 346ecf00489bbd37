"""The log's lines on who has changed a unit. Plain writes get none."""

from collections import defaultdict

from gammafs.daemon.fs.callers import Process, about
from gammafs.daemon.fs.tree import Opening
from gammafs.daemon.log import RateLimit, dropped_note, log

# Each chip has a limit for each kind of line, so that a flood of one hides no other.
_limits: dict[tuple[str, str], RateLimit] = defaultdict(RateLimit)


def audit(kind: str, who: Opening, label: str, event: str) -> None:
    """Log an `event` on a chip, and who asked for it. `kind` chooses the rate limit."""
    dropped = _limits[kind, label].admit()
    if dropped is not None:
        asker = f"{_process(who.pid)} of {_user(who.uid)}"
        log.info("%s: %s, asked by %s%s", label, event, asker, dropped_note(dropped))


def _process(thread: int) -> str:
    """The process of a thread, in words."""
    if not (process := Process.of(thread)):
        return f"process {thread}" if thread else "a process in another pid namespace"
    name = about(process.pid, "comm").decode(errors="replace").removesuffix("\n")
    return f"{name} (process {process.pid})"


def _user(uid: int) -> str:
    """A user in words, from /etc/passwd alone: a network's name service could hold up every bus."""
    try:
        with open("/etc/passwd", errors="replace") as users:
            for name, *fields in (line.split(":") for line in users):
                if fields[1:2] == [str(uid)]:
                    return f"user {name} ({uid})"
    except OSError:
        pass
    return f"user {uid}"
