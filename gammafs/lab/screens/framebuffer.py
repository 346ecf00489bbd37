"""The Linux framebuffer, with exact pixel codes and the console kept off it."""

import contextlib
import errno
import fcntl
import os
import struct
import sys
from dataclasses import replace
from pathlib import Path

from gammafs.errors import BadInput, Failure, cause
from gammafs.inversions import INVERSIONS
from gammafs.lab.screens import drm
from gammafs.lab.screens.patterns import Pattern

# From linux/fb.h.
_FBIOGET_VSCREENINFO = 0x4600
_FBIOPUT_VSCREENINFO = 0x4601
_FBIOGET_FSCREENINFO = 0x4602
_FBIOPAN_DISPLAY = 0x4606
_FBIOBLANK = 0x4611
_FB_ACTIVATE_FORCE = 128
_FB_VISUAL_TRUECOLOR = 2
# struct fb_var_screeninfo, and the place of its field `activate`.
_VARIABLE = struct.Struct("=40I")
_ACTIVATE = 21
# struct fb_fix_screeninfo, up to `line_length`.
_FIXED = struct.Struct("@16sL4I3HI")

# From linux/kd.h.
_KDSETMODE = 0x4B3A
_KDGETMODE = 0x4B3B
_KD_GRAPHICS = 1

_CONSOLES = Path("/sys/class/vtconsole")
_DEVICES = Path("/sys/dev/char")
# A flicker pattern repeats after this many rows, and after two pixels in a row.
_ROWS = 4
# The rows at these shares of the height are read back, to see that the picture is still there.
_WATCHED = (0, 0.25, 0.5, 0.75, 1)


class Framebuffer:
    """`--show fb`: a framebuffer device, whose picture and console are put back by `close`.

    A device that cannot show every grey is refused if `exact`. Otherwise it shows the nearest.
    """

    def __init__(self, path: str, bits: int, exact: bool = True) -> None:
        self.name = f"fb:{path}"
        self.warning: str | None = None
        self._exact = exact
        self._path = path
        self._bits = bits
        self._is_open = False
        # Some rows of the picture that is up, by their numbers.
        self._watched: dict[int, bytes] = {}
        self._undo = contextlib.ExitStack()

    def open(self) -> None:
        try:
            self._file = os.open(self._path, os.O_RDWR)
            self._undo.callback(os.close, self._file)
            self._is_open = True
            self._read_layout()
            self.confirm_shown()
            self._keep_console_off()
            # Not every driver can blank, or has one mode to set.
            with contextlib.suppress(OSError):
                fcntl.ioctl(self._file, _FBIOBLANK, 0)
            with contextlib.suppress(OSError):
                variable = self._read_layout()
                variable[_ACTIVATE] = _FB_ACTIVATE_FORCE
                fcntl.ioctl(self._file, _FBIOPUT_VSCREENINFO, _VARIABLE.pack(*variable))
            self._read_layout()
            before = os.pread(self._file, self._stride * self._height, self._start)
            self._undo.callback(self._put, before)
        except OSError as error:
            raise Failure(
                f"{self._path}: {cause(error)}; it must be a framebuffer that you may write"
            ) from None

    def close(self) -> None:
        self._is_open, self._watched = False, {}
        try:
            self._undo.close()
        except OSError as error:
            raise Failure(
                f"{self._path}: the console could not be put back: {cause(error)}"
            ) from None

    def confirm_shown(self) -> None:
        """Raise a Failure if another program has the display, or has drawn over the picture."""
        if self._is_open and drm.has_master(self._file):
            raise Failure(
                f"another program has the display (it is DRM master), so {self._path} does not "
                f"show; stop {drm.what_to_stop(self._cards())}, or have that show the pictures, "
                "with --show command:CMD or --show manual"
            )
        try:
            is_intact = all(
                os.pread(self._file, self._stride, self._start + y * self._stride) == row
                for y, row in self._watched.items()
            )
        except OSError as error:
            raise Failure(f"{self._path}: {cause(error)}") from None
        if not is_intact:
            raise Failure(
                f"another program draws on {self._path}, and has changed the picture; stop it, or "
                "have it show the pictures, with --show command:CMD"
            )

    def _read_layout(self) -> list[int]:
        """Learn and check how pixels are laid out. Returns the fields of fb_var_screeninfo."""
        variable = list(
            _VARIABLE.unpack(fcntl.ioctl(self._file, _FBIOGET_VSCREENINFO, bytes(_VARIABLE.size)))
        )
        self._driver, *_, visual, _, _, _, self._stride = _FIXED.unpack_from(
            fcntl.ioctl(self._file, _FBIOGET_FSCREENINFO, bytes(128))
        )
        self._width, self._height, _, _, left, top, depth = variable[:7]
        # The offset and the length of red, green, blue and alpha.
        *self._colours, self._alpha = (variable[at : at + 2] for at in (8, 11, 14, 17))
        self._pixel_bytes, self._start = depth // 8, top * self._stride
        self._margin = bytes(left * self._pixel_bytes)
        self._colour_bits: int = min(length for _, length in self._colours)
        if visual != _FB_VISUAL_TRUECOLOR or depth % 8:
            raise BadInput(f"{self._path} uses a palette, which may alter codes; {self._remedy(0)}")
        if self._colour_bits < self._bits:
            self.warning = (
                f"{self._path} has {depth} bits a pixel, and shows only {1 << self._colour_bits} "
                f"of the {1 << self._bits} greys; {self._remedy(self._colour_bits)}"
            )
            if self._exact:
                raise BadInput(self.warning)
        return variable

    def _remedy(self, colour_bits: int) -> str:
        """Advice on how to get more greys.

        DRM's framebuffer emulation refuses every change of depth, so it needs a `video=`. One with
        an M or a rate can make the kernel invent a timing in place of the panel's.
        """
        if colour_bits >= 8:
            return f"give --bits {colour_bits}, with greys on that scale"
        if b"drm" not in self._driver.lower():
            return f"run 'fbset -fb {self._path} -depth 32'"
        return (
            f"add video={self._connector()}:{self._width}x{self._height}-32 to the kernel's "
            "command line (on a Raspberry Pi, the one line of /boot/firmware/cmdline.txt), "
            "and reboot"
        )

    def _cards(self) -> Path:
        """The display's `drm` folder in sysfs."""
        node = os.fstat(self._file).st_rdev
        return _DEVICES / f"{os.major(node)}:{os.minor(node)}" / "device/drm"

    def _connector(self) -> str:
        """The kernel's name for the output that has a display on it."""
        for status in sorted(self._cards().glob("card*/card*-*/status")):
            with contextlib.suppress(OSError):
                if status.read_text().strip() == "connected":
                    return status.parent.name.partition("-")[2]
        return "CONNECTOR"

    def _keep_console_off(self) -> None:
        """Unbind the console, whose cursor and kernel messages would spoil pixels."""
        for console in _CONSOLES.glob("*"):
            bind = console / "bind"
            if "frame buffer" in (console / "name").read_text() and _is_bound(bind):
                self._undo.callback(_bind_again, bind)
                with contextlib.suppress(OSError):
                    bind.write_text("0")
                if _is_bound(bind):
                    self._use_graphics_mode()

    def _use_graphics_mode(self) -> None:
        """Stop the terminal from drawing. A user who is not root may, on their own console."""
        for path in ("/dev/tty", "/dev/tty0"):
            with contextlib.suppress(OSError):
                terminal = os.open(path, os.O_RDWR | os.O_NOCTTY)
                self._undo.callback(os.close, terminal)
                (mode,) = struct.unpack("i", fcntl.ioctl(terminal, _KDGETMODE, bytes(4)))
                fcntl.ioctl(terminal, _KDSETMODE, _KD_GRAPHICS)
                self._undo.callback(fcntl.ioctl, terminal, _KDSETMODE, mode)
                return
        raise Failure(f"cannot keep the console off {self._path}; run this as root")

    def _pixel(self, greys: list[int]) -> bytes:
        """The bytes of an opaque pixel whose red, green and blue have these greys.

        A wider field repeats the grey's top bits below it, so that white stays full.
        """
        alpha_offset, alpha_length = self._alpha
        value: int = ((1 << alpha_length) - 1) << alpha_offset
        for grey, (offset, length) in zip(greys, self._colours, strict=True):
            value |= int((f"{grey:0{self._bits}b}" * length)[:length], 2) << offset
        return value.to_bytes(self._pixel_bytes, sys.byteorder)

    def show(self, grey: int, inversion: str = "") -> None:
        self.draw(Pattern("flicker" if inversion else "grey", self._bits, grey, inversion))

    def draw(self, pattern: Pattern) -> None:
        pattern = self._fitted(pattern)
        repeat = [self._row(pattern.bands, pattern.inversion, y) for y in range(_ROWS)]
        rows = [repeat[y % _ROWS] for y in range(self._height)]
        if pattern.surround is not None:
            third = self._height // 3
            rows[:third] = rows[self._height - third :] = [self._row([pattern.surround])] * third
        try:
            self._put(b"".join(rows))
        except OSError as error:
            raise Failure(f"{self._path}: {cause(error)}") from None
        watched = (round(share * (self._height - 1)) for share in _WATCHED)
        self._watched = {y: rows[y] for y in watched}
        # A master that has let go, but not closed its card, leaves its own picture up. A pan to
        # the present place ends that. Not every driver can pan.
        with contextlib.suppress(OSError):
            variable = fcntl.ioctl(self._file, _FBIOGET_VSCREENINFO, bytes(_VARIABLE.size))
            fcntl.ioctl(self._file, _FBIOPAN_DISPLAY, variable)
        self.confirm_shown()

    def caption(self, pattern: Pattern) -> str:
        caption = f"Showing {self._fitted(pattern)}"
        return f"{caption} (of {1 << self._colour_bits} greys)" if self.warning else caption

    def _fitted(self, pattern: Pattern) -> Pattern:
        """The pattern, in only those greys that this device has."""
        return replace(pattern, screen_bits=min(self._colour_bits, self._bits))

    def _row(self, bands: list[int], inversion: str = "", y: int = 0) -> bytes:
        """The bytes of row `y`, with these bands of grey from left to right."""
        is_dark = INVERSIONS.get(inversion, lambda x, y: 0)

        def pixel(grey: int, column: int) -> bytes:
            subpixels = range(3 * column, 3 * column + 3)
            return self._pixel([0 if is_dark(x, y) else grey for x in subpixels])

        # For each grey, its pixel in an even column and in an odd one.
        pixels = [(pixel(grey, 0), pixel(grey, 1)) for grey in bands]
        row = b"".join(pixels[x * len(bands) // self._width][x % 2] for x in range(self._width))
        return (self._margin + row).ljust(self._stride, b"\0")

    def _put(self, picture: bytes) -> None:
        done = 0
        while done < len(picture):
            done += os.pwrite(self._file, picture[done:], self._start + done)


def _is_bound(bind: Path) -> bool:
    return bind.read_text().strip() == "1"


def _bind_again(bind: Path) -> None:
    """Give the framebuffer back to the console whose `bind` file this is."""
    if not _is_bound(bind):
        bind.write_text("1")
    # On a PC, that succeeds and does nothing. There, the dummy console has to let go instead.
    for other in _CONSOLES.glob("*/bind"):
        if not _is_bound(bind) and _is_bound(other):
            other.write_text("0")
    if not _is_bound(bind):
        raise OSError(errno.EBUSY, f"{bind} stays 0")
