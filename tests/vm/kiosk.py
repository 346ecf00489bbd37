"""A program that is DRM master, as a desktop is, and has a black screen of its own.

It says when that is up. A line on standard input makes it give up being master, as a compositor
does when its console is left. The end of the input ends it.
"""

import ctypes
import fcntl
import os
import struct
import sys
from pathlib import Path

# drm/drm.h
DROP_MASTER = 0x641F
GET_RESOURCES, GET_CRTC, SET_CRTC, ADD_FB, CREATE_DUMB = 0xA0, 0xA1, 0xA2, 0xAE, 0xB2
CRTC = "Q7I68s"


def ask(number, layout, *values):
    data = struct.pack(f"={layout}", *values)
    answer = fcntl.ioctl(card, 0xC0006400 | len(data) << 16 | number, data)
    return struct.unpack(f"={layout}", answer)


Path("/proc/self/comm").write_text("kiosk")
# Whoever opens a card that has no master becomes that.
card = os.open("/dev/dri/card0", os.O_RDWR)
crtc, connector = ctypes.c_uint32(), ctypes.c_uint32()
lists = 0, ctypes.addressof(crtc), ctypes.addressof(connector), 0
ask(GET_RESOURCES, "4Q8I", *lists, 0, 1, 1, 0, 0, 0, 0, 0)
*_, mode = ask(GET_CRTC, CRTC, 0, 0, crtc.value, 0, 0, 0, 0, 0, b"")
width, height = struct.unpack_from("=4xH8xH", mode)
*_, handle, pitch, _ = ask(CREATE_DUMB, "6IQ", height, width, 32, 0, 0, 0, 0)
picture, *_ = ask(ADD_FB, "7I", 0, width, height, pitch, 32, 24, handle)
ask(SET_CRTC, CRTC, ctypes.addressof(connector), 1, crtc.value, picture, 0, 0, 0, 1, mode)
print("up", flush=True)
for _ in sys.stdin:
    fcntl.ioctl(card, DROP_MASTER)
    print("dropped", flush=True)
