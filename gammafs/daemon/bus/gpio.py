"""A GPIO output on Linux's character device."""

import errno
import glob

from gammafs.board.model import Gpio

try:
    import gpiod
    from gpiod.line import Direction, Drive, Value

    HAS_GPIOD_2 = True
except ImportError:
    HAS_GPIOD_2 = False

GET_GPIOD_2 = "run 'pip install gpiod', or on Debian 13 'apt install python3-libgpiod'"


def find_line(gpio: Gpio) -> tuple[str, int]:
    """The chip and offset of a line. Names need not be unique, and a guess could hit anything."""
    matches = []
    for path in [gpio.chip] if gpio.chip else sorted(glob.glob("/dev/gpiochip*")):
        with gpiod.Chip(path) as chip:
            matches += [
                (path, chip.get_info().name, offset)
                for offset in range(chip.get_info().num_lines)
                if gpio.line in (offset, chip.get_line_info(offset).name)
            ]
    # Raspberry Pi OS links gpiochip4 to gpiochip0, so chips are told apart by their own names.
    lines = {(name, offset) for _, name, offset in matches}
    if not lines:
        raise OSError(errno.ENOENT, "no such line")
    if len(lines) > 1:
        raise OSError(errno.ENOTUNIQ, "several lines have this name; give chip and line")
    path, _, offset = matches[0]
    return path, offset


class LinuxLine:
    """A `Line` on gpiod 2."""

    def __init__(self, gpio: Gpio) -> None:
        self._gpio = gpio
        self._request: gpiod.LineRequest | None = None
        self._offset = 0

    def set(self, active: bool) -> None:
        if not HAS_GPIOD_2:
            problem = f"needs gpiod 2, and this system has gpiod 1 or none; {GET_GPIOD_2}"
            raise OSError(errno.ENOSYS, problem)
        value = Value.ACTIVE if active else Value.INACTIVE
        if self._request:
            try:
                self._request.set_value(self._offset, value)
            except OSError as error:
                if error.errno == errno.ENODEV:
                    self.close()  # An expander that comes back must be asked anew.
                raise
            return
        path, self._offset = find_line(self._gpio)
        settings = gpiod.LineSettings(
            direction=Direction.OUTPUT,
            drive=Drive[self._gpio.drive.upper().replace("-", "_")],
            active_low=self._gpio.active_low,
            output_value=value,
        )
        self._request = gpiod.request_lines(path, {self._offset: settings}, consumer="gammafs")

    def close(self) -> None:
        request, self._request = self._request, None
        if request:
            request.release()
