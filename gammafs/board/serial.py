"""What tells this main board from another one that runs a copy of its image."""

import zlib
from pathlib import Path

from gammafs.text import decode, read_without_waiting

USUAL_FILES = (
    Path("/sys/firmware/devicetree/base/serial-number"),
    Path("/sys/devices/soc0/serial_number"),
)
_MOST_BYTES = 1 << 16


def board_mark(path: Path) -> str:
    """A checksum of the serial number in a file, or "" if the file is blank. Raises OSError.

    The file may be binary, as an EEPROM's is. How a text file was saved makes no difference.
    """
    text = decode(read_without_waiting(path, _MOST_BYTES)).strip("\0 \t\n")
    return f"{zlib.crc32(text.encode(errors='replace')):08x}" if text else ""
