"""A chain's start as U-Boot commands or as C."""

import re
from collections.abc import Sequence

from gammafs.daemon.boot.rehearsal import ChainStart
from gammafs.errors import BadInput

# MAX_SPI_BYTES in U-Boot's cmd/spi.c, unless a board sets another.
SSPI_MOST_BYTES = 32

# A chain's start, with the bootloader's numbers for its bus and chip select.
Wired = tuple[ChainStart, int, int]

_HEADING = "Gamma codes from 'gammafs export'. Export again after each store."
# U-Boot's simple parser takes # for an unknown command, and ends a script at the first one.
_NEEDS = "Needs CONFIG_CMD_SPI. Without CONFIG_HUSH_PARSER, delete every comment line."
_DRIVER = "Needs a driver for the SPI controller. Mainline U-Boot has none for a Raspberry Pi."


def _comments(mark: str, wired: Wired) -> list[str]:
    """The comment lines above a chain: what is on it, and the steps for its GPIO lines."""
    start, bus, select = wired
    labels = ", ".join(chip.label for chip in start.spec.chips)
    lines = [f"{start.spec.name}: {labels}, on bus {bus} chip select {select}"]
    if start.steps:
        lines += ["Add your own commands for these steps, which must come first, in this order:"]
        lines += [f"{number}. {step}" for number, step in enumerate(start.steps, 1)]
    # A line's name is the user's text, and must not end or continue a comment.
    harmless = [re.sub(r"[^\w .,:()/+-]", "_", line, flags=re.ASCII) for line in lines]
    return ["", *(f"{mark} {line}" for line in harmless)]


def u_boot(chains: Sequence[Wired]) -> str:
    """A U-Boot script that sends each frame with `sspi`."""
    lines = [f"# {_HEADING}".replace("'", ""), f"# {_NEEDS}", f"# {_DRIVER}"]
    for start, bus, select in chains:
        size = len(start.frames[0])
        if size > SSPI_MOST_BYTES:
            raise BadInput(
                f"{start.spec.name}: a frame has {size} bytes, and sspi takes {SSPI_MOST_BYTES}, "
                f"which is {SSPI_MOST_BYTES // 2} chips; use --format c"
            )
        lines += _comments("#", (start, bus, select))
        command = f"sspi {bus}:{select}.0@{start.spec.speed_hz} {8 * size}"
        lines += [f"{command} {frame.hex().upper()}" for frame in start.frames]
    return "\n".join(lines) + "\n"


def c_arrays(chains: Sequence[Wired]) -> str:
    """C source with each chain's frames as an array, and its bus's settings as macros."""
    lines = [
        f"// {_HEADING}",
        "// Send each row in a chip-select window of its own: mode 0, MSB first.",
    ]
    names: set[str] = set()
    for start, bus, select in chains:
        name = "gammafs_" + re.sub(r"\W", "_", start.spec.name).lower()
        while name in names:
            name += "_x"
        names.add(name)
        lines += _comments("//", (start, bus, select))
        numbers = {"BUS": bus, "CS": select, "HZ": start.spec.speed_hz}
        lines += [f"#define {name.upper()}_{key} {value}" for key, value in numbers.items()]
        shape = f"[{len(start.frames)}][{len(start.frames[0])}]"
        lines += [f"static const unsigned char {name}_frames{shape} = {{"]
        for frame in start.frames:
            lines += ["\t{ " + ", ".join(f"0x{byte:02X}" for byte in frame) + " },"]
        lines += ["};"]
    return "\n".join(lines) + "\n"
