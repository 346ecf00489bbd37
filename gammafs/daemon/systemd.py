"""systemd's notification protocol: one datagram for each message."""

import contextlib
import os
import socket

import trio


def notify(message: str) -> None:
    """Send systemd a message, if it listens. This neither waits nor fails."""
    address = os.environ.get("NOTIFY_SOCKET")
    if not address:
        return
    if address.startswith("@"):  # An abstract socket.
        address = "\0" + address[1:]
    with contextlib.suppress(OSError), socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as out:
        out.setblocking(False)
        out.sendto(message.encode(), address)


async def feed_watchdog() -> None:
    """Keep telling systemd that the event loop turns, if it has asked for that.

    The buses are not looked at, since a stuck one is not a reason to restart the others.
    """
    microseconds, pid = os.environ.get("WATCHDOG_USEC", ""), str(os.getpid())
    if microseconds.isdigit() and int(microseconds) and os.environ.get("WATCHDOG_PID", pid) == pid:
        while True:
            notify("WATCHDOG=1")
            await trio.sleep(int(microseconds) / 1e6 / 3)
