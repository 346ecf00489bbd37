"""The benchmark's baseline: a stock pyfuse3 filesystem with one file, which does no work."""

import stat
import sys

import pyfuse3
import trio

FILE = pyfuse3.ROOT_INODE + 1


class OneFile(pyfuse3.Operations):
    async def getattr(self, inode, ctx):
        entry = pyfuse3.EntryAttributes()
        entry.st_ino = inode
        entry.st_mode = stat.S_IFREG | 0o666 if inode == FILE else stat.S_IFDIR | 0o755
        return entry

    async def lookup(self, parent_inode, name, ctx):
        return await self.getattr(FILE, ctx)

    async def open(self, inode, flags, ctx):
        return pyfuse3.FileInfo(fh=inode, direct_io=True)

    async def read(self, fh, off, size):
        return b"512\n"[off:]

    async def write(self, fh, off, buf):
        return len(buf)

    async def release(self, fh):
        pass


pyfuse3.init(OneFile(), sys.argv[1])
trio.run(pyfuse3.main)
