"""One reader's inode, with the size and the cached pages that the kernel may have for it."""

import itertools
import mmap
from time import monotonic

from gammafs.daemon.fs.tree import Attribute, Node

# How long a program that reads by the size may take from `fstat` to its last read.
_SIZE_SERVES_S = 5.0

# Views are numbered apart, so that the tree's numbers, which programs see, stay within 32 bits.
_view_inodes = itertools.count(1 << 32)


def _whole_pages(size: int) -> int:
    """The size, rounded up to whole pages."""
    return -(-size // mmap.PAGESIZE) * mmap.PAGESIZE


class View(Node):
    """One reader's inode for an attribute. `fstat` shows the attribute's own number."""

    def __init__(self, attribute: Attribute, inode: int | None = None) -> None:
        super().__init__(inode or next(_view_inodes))
        self.attribute = attribute
        self.opener: int | None = None
        # The kernel's size is at least this.
        self.size = len(attribute.known())
        # The value that the kernel may have in its page cache, and how often it was dropped.
        self.paged: bytes | None = None
        self.drops = 0
        # The value whose size the reader was last told, when, and whether it then read by that.
        self._sized: bytes | None = None
        self._sized_s = 0.0
        self._trusts_size = False

    def spare_size(self) -> int:
        """Take a size with room to spare, for the kernel's checks before `open`.

        No program sees this size.
        """
        self.size = _whole_pages(self.size)
        return self.size

    def true_size(self) -> int:
        """Take the size of the value that the reader will get, and remember that value."""
        self._sized, self._sized_s = self.paged or self.attribute.known(), monotonic()
        self.size, self._trusts_size = len(self._sized), False
        return self.size

    def opened(self, pid: int) -> None:
        """Start afresh at `open`: the kernel drops the pages, and the reader knows no size yet."""
        self.paged = self._sized = None
        self.opener = pid or None

    def value_by_size(self, present: bytes, end: int) -> bytes | None:
        """The value whose size the reader was told, if it reads by that and would cut `present`."""
        if self._sized is None or monotonic() > self._sized_s + _SIZE_SERVES_S:
            return None
        if end == len(self._sized):
            self._trusts_size = True
        return self._sized if self._trusts_size and end < len(present) else None

    def may_be_for_pages(self, offset: int, size: int) -> bool:
        """Whether a read may be the page cache's, which pyfuse3 does not say.

        The cache asks for whole pages, and for none beyond the size.
        """
        is_whole = offset % mmap.PAGESIZE == 0 and size % mmap.PAGESIZE == 0
        return is_whole and size <= _whole_pages(self.size)
