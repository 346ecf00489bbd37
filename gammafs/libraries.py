"""The libraries that gammafs imports, and how a user gets one that is missing."""

# Only what every Python has built in, since this module must say which others are missing.
import sys


class Library:
    """The pip and Debian packages that hold a module. Those of the `lab` extra are optional."""

    def __init__(self, pip: str, debian: str, lab: bool = False) -> None:
        self.pip = pip
        self.debian = debian
        self.lab = lab


# By the name that is imported.
LIBRARIES = {
    "charset_normalizer": Library("charset-normalizer", "python3-charset-normalizer"),
    "gpiod": Library("gpiod", "python3-libgpiod"),
    "pyfuse3": Library("pyfuse3", "python3-pyfuse3"),
    "pyudev": Library("pyudev", "python3-pyudev"),
    "smbus2": Library("smbus2", "python3-smbus2"),
    "spidev": Library("spidev", "python3-spidev"),
    "trio": Library("trio", "python3-trio"),
    "matplotlib": Library("matplotlib", "python3-matplotlib", lab=True),
    # Whatever misses numpy would miss scipy next.
    "numpy": Library("numpy", "python3-numpy python3-scipy", lab=True),
    "openpyxl": Library("openpyxl", "python3-openpyxl", lab=True),
    "scipy": Library("scipy", "python3-scipy", lab=True),
    "serial": Library("pyserial", "python3-serial", lab=True),
    # Debian 12 does not package it.
    "vcd": Library("pyvcd", "", lab=True),
}


def missing_module(error: ImportError) -> str:
    """Why a module could not be imported, and how to get it."""
    reason = str(error).strip().partition("\n")[0]
    if not error.name:
        return f"a Python module cannot be loaded ({reason})"
    absent = isinstance(error, ModuleNotFoundError)
    state = "is not installed" if absent else f"cannot be loaded ({reason})"
    problem = f"the Python module {error.name} {state}"
    advice = _how_to_get(error.name.partition(".")[0])
    return f"{problem}; {advice}" if advice else problem


def _how_to_get(package: str) -> str | None:
    if package in sys.stdlib_module_names:
        return "get Python's whole standard library: python3 on Debian, python3-modules in Yocto"
    library = LIBRARIES.get(package)
    if not library:
        return None
    command = f"apt install {library.debian}" if library.debian else f"pip install {library.pip}"
    if library.lab:
        extra = "get it from the lab extra, with pip install '.[lab]' in a gammafs checkout"
        return f"run {command}, or {extra}"
    return f"run {command}, or pip install {library.pip}"
