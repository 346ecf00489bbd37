"""A workaround for kernels whose `sendfile` stops at a file's cached size.

busybox and shutil read by `sendfile`. From Linux 6.5 until commit 10bd6b329652, that goes through
the page cache despite direct I/O, and stops at the size that the kernel has. The size and the pages
belong to the inode, and a writer's O_TRUNC sets that size to 0 without asking. So on such a kernel
each reader gets an inode of its own.

- `choice.py` follows `--reads`, or tries this kernel's `sendfile`, and serves the file `reads`.
- `operations.py` has the FUSE handlers that give a reader its inode.
- `view.py` is that inode, with what the kernel may know of its size and pages.
- `retries.py` tells which lookups are a reader's, and so get a view.
- `pages.py` mends a view's size and cached pages in the rare cases that need it.
- `threads.py` asks /proc about a caller.

This folder can go once no supported kernel has that bug. Only two modules import it:

- `fs/mount.py` picks the handlers, and keeps its flag for a stop in `Pages`.
- `daemon/main.py` has the choice made once the tree is served, and logs it.

Three more know of it without an import. `cli/serve.py` has the option `--reads`, and
`cli/doctor/kernel.py` judges the file `reads` by a sentence in `notices.py`.
"""
