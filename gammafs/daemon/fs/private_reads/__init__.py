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

docs/files.md tells users not to lock or bind a single file. These rarer cases differ too:

- `flock FILE COMMAND` does lock, since the daemon knows that program by its name.
- A file that is bound elsewhere, or reopened through /proc/self/fd from a writable or O_PATH
  descriptor, shares the writers' inode. During a write, `sendfile` can get a cut or empty value.
- If the daemon has a pid namespace of its own, programs outside it can rely on locks and watches
  on folders only. A bound file gives them ESTALE while another program reads it.
- A second `sendfile` on one descriptor shows another program's write about 0.25 s late. Pieces of
  a value can mix if they are that far apart, or if the reading thread made the write.
- A read of exactly the pages that a value fills is taken for a `sendfile`, so the same thread's
  next change of that value takes a few milliseconds for each such descriptor.
- After a read-only open through io_uring, that thread's locks and watches on the file can land on
  a private inode for 10 s.
- inotify sees no read-only opens and no reads. With IN_EXCL_UNLINK, it can miss writes.
- As the lower layer of an overlay, the tree gives ESTALE.
- Without /bin/sh, `sendfile` gives EIO if the value has grown since `fstat`.
- An open file's link in /proc/PID/fd may end in "(deleted)", but it still opens.

This folder can go once no supported kernel has that bug. Only two modules import it:

- `fs/mount.py` picks the handlers, and keeps its flag for a stop in `Pages`.
- `daemon/main.py` has the choice made once the tree is served, and logs it.

Three more know of it without an import. `cli/serve.py` has the option `--reads`, and
`cli/doctor/kernel.py` judges the file `reads` by a sentence in `notices.py`.
"""
