"""An SFTP server that gives each request to the next of four threads, as gesftpserver does.

It has just the requests of version 3 that a station makes, and follows every link.
"""

import errno
import itertools
import os
import struct
import sys
from concurrent.futures import ThreadPoolExecutor

INIT, VERSION, OPEN, CLOSE, READ, WRITE, LSTAT, FSTAT = range(1, 9)
OPENDIR, READDIR, STAT = 11, 12, 17
STATUS, HANDLE, DATA, NAME, ATTRS = range(101, 106)
OK, EOF, NO_SUCH_FILE, FAILURE, UNSUPPORTED = 0, 1, 2, 4, 8
# The flag of an open for writing, and those of attributes with a size and a mode.
FOR_WRITING, SIZE_AND_MODE = 2, 5


def string(data):
    return struct.pack(">I", len(data)) + data


def status(code):
    return STATUS, struct.pack(">I", code) + string(b"") * 2


def attributes(file):
    found = os.stat(file)
    return struct.pack(">IQI", SIZE_AND_MODE, found.st_size, found.st_mode)


def answer(kind, name, rest):
    """`name` is a path, or a handle, which is a descriptor's number."""
    if kind in (OPEN, OPENDIR):
        is_writing = kind == OPEN and rest[3] & FOR_WRITING
        return HANDLE, string(b"%d" % os.open(name, os.O_WRONLY if is_writing else os.O_RDONLY))
    if kind in (STAT, LSTAT, FSTAT):
        return ATTRS, attributes(int(name) if kind == FSTAT else name)
    if kind == READ:
        offset, size = struct.unpack(">QI", rest)
        data = os.pread(int(name), size, offset)
        return (DATA, string(data)) if data else status(EOF)
    if kind == WRITE:
        os.write(int(name), rest[12:])
    elif kind == CLOSE:
        os.close(int(name))
    else:
        return status(EOF if kind == READDIR else UNSUPPORTED)
    return status(OK)


def serve(requests, replies):
    threads = itertools.cycle([ThreadPoolExecutor(1) for _ in range(4)])
    while length := requests.read(4):
        packet = requests.read(int.from_bytes(length))
        if packet[0] == INIT:
            reply = struct.pack(">BI", VERSION, 3)
        else:
            end = 9 + int.from_bytes(packet[5:9])
            try:
                kind, body = (
                    next(threads).submit(answer, packet[0], packet[9:end], packet[end:]).result()
                )
            except OSError as error:
                kind, body = status(NO_SUCH_FILE if error.errno == errno.ENOENT else FAILURE)
            reply = bytes([kind]) + packet[1:5] + body
        replies.write(string(reply))
        replies.flush()


if __name__ == "__main__":
    serve(sys.stdin.buffer, sys.stdout.buffer)
