"""Has numpy and scipy take their memory before a run moves any output.

Each has an OpenBLAS, which takes its buffers at the first matrix product. If it cannot get them, it
exits the process or spins, and no Python code runs.
"""

import importlib
import mmap
import os
import resource
import signal
import sys
from collections.abc import Sequence

from gammafs.errors import Failure

# A smaller product may be made without the buffers.
_ROWS = 128
# What a run takes for its readings, fits and picture, beyond its libraries.
_SPARE_BYTES = 32 << 20
# A trial that computes for this long without starting an import or opening a file is spinning.
_SPIN_S = 5


def warm_up() -> None:
    """Have both copies of OpenBLAS take their buffers, by one matrix product in each."""
    import numpy as np
    from scipy.linalg.blas import dgemm

    matrix = np.ones((_ROWS, _ROWS))
    dgemm(1.0, matrix @ matrix, matrix)


def check_memory(modules: Sequence[str]) -> None:
    """Under a limit on memory, have a child load these modules and warm up, to see if they fit."""
    limits = [resource.getrlimit(kind)[0] for kind in (resource.RLIMIT_AS, resource.RLIMIT_DATA)]
    if not (limits := [limit for limit in limits if limit != resource.RLIM_INFINITY]):
        return
    if not (child := os.fork()):
        status = 1
        try:
            _try(modules)
            status = 0
        except ModuleNotFoundError:
            status = 0  # The command itself says which module to install.
        finally:
            os._exit(status)
    if os.waitpid(child, 0)[1]:
        raise Failure(
            f"too little memory: this process may take {min(limits) >> 20} MiB, and numpy and "
            "scipy do not fit in that; raise the limit, as with 'ulimit -v'. No output has moved"
        )


def _try(modules: Sequence[str]) -> None:
    """In the child: load the modules, warm up and take the spare memory. A spin kills it."""
    os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stderr.fileno())
    sys.addaudithook(lambda *_: signal.setitimer(signal.ITIMER_PROF, _SPIN_S))
    for name in modules:
        importlib.import_module(name)
    warm_up()
    mmap.mmap(-1, _SPARE_BYTES, mmap.MAP_PRIVATE)
