"""Types of arguments that several of the library's calls take."""

import os
from collections.abc import Callable

Notify = Callable[[str], None]
File = str | os.PathLike[str]
