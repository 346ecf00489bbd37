"""Types of arguments that several of the library's calls take."""

import os
from collections.abc import Callable

# A function that gets each note for the user, as a command would print it.
Notify = Callable[[str], None]
File = str | os.PathLike[str]
