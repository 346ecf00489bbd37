"""What the virtual machine's screen really shows, as QEMU sees it.

As a program, this is a meter for `--meter command:`, which looks at one pixel.
"""

import json
import os
import re
import select
import tty
from pathlib import Path

DUMP = re.search(r"dump=(\S+)", Path("/proc/cmdline").read_text())[1]


def ask(port, command, **arguments):
    """Lines that answer an earlier question, or none, are passed over."""
    mark = os.urandom(4).hex()
    request = json.dumps({"execute": command, "arguments": arguments, "id": mark})
    # 0xFF ends whatever QEMU took for the start of a request, such as an echo of its own greeting.
    os.write(port, b"\xff" + request.encode())
    heard = b""
    while mark.encode() not in heard:
        assert select.select([port], [], [], 20)[0], f"QEMU said only {heard}"
        heard += os.read(port, 4096)


def dump():
    """The width, the height, and each row's subpixels."""
    port = os.open("/dev/ttyS2", os.O_RDWR | os.O_NOCTTY)
    tty.setraw(port)
    ask(port, "qmp_capabilities")
    ask(port, "screendump", filename=DUMP)
    os.close(port)
    with open("/dev/vdc", "rb") as disk:
        os.posix_fadvise(disk.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)
        _, (width, height), _ = disk.readline(), map(int, disk.readline().split()), disk.readline()
        return width, height, [disk.read(3 * width) for _ in range(height)]


if __name__ == "__main__":
    print(0.3 + 300 * (dump()[2][0][0] / 255) ** 2.2)
