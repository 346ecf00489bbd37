"""What the SPI and I2C drivers share: a port, its lane, GPIO lines, counters and upkeep."""

import errno
import math
from abc import ABC, abstractmethod
from collections.abc import Awaitable, Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import TypeVar

import trio

from gammafs.board.model import BusSpec, Gpio
from gammafs.daemon.bus.lane import Lane
from gammafs.daemon.bus.ports import Backend, Line, Port
from gammafs.daemon.drivers.chip import ChipDriver
from gammafs.daemon.state.live import LiveState
from gammafs.daemon.state.stored import StoredCodes
from gammafs.errors import Fault, cause

T = TypeVar("T")
# Sets the codes of all the chips of a bus at once, each from its first channel on.
TableWriter = Callable[[Mapping[ChipDriver, Sequence[int]]], Awaitable[None]]

# What spidev and i2c-dev answer once their controller is gone.
_GONE = (errno.ENODEV, errno.ESHUTDOWN)


@dataclass(frozen=True)
class Host:
    """What the daemon lends to every driver."""

    backend: Backend
    live: LiveState
    stored: StoredCodes


@dataclass
class Counters:
    """What one bus's folder in `buses/` shows."""

    transfers: int = 0
    errors: int = 0
    retries: int = 0


class NoAnswer(Fault):
    """An error at a moment when the chip may NACK. No list of a NACK's errnos is complete."""


class BusDriver(ABC):
    """One open bus. Its owner calls `configure` and `tend`, and again whenever `wake` is called."""

    port: Port

    def __init__(
        self, host: Host, spec: BusSpec, node: str, counters: Counters, wake: Callable[[], None]
    ) -> None:
        self.host = host
        self.spec = spec
        self.node = node
        self.counters = counters
        # Asks the owner to call `configure` and `tend` again.
        self.wake = wake
        self.lane = Lane(node, on_free=wake)
        # Why each described chip that is not in `chips` could not be attached.
        self.waiting: dict[str, str] = {}
        # The kernel has said that the controller is gone.
        self.lost = False
        self._opened = False
        self._lines: dict[Gpio, Line] = {}
        self._levels: dict[Gpio, bool] = {}
        self._refresh_at = math.inf

    @property
    @abstractmethod
    def chips(self) -> Mapping[str, ChipDriver]:
        """The bus's chips by label, with any that are still being attached."""

    @property
    def table_writer(self) -> TableWriter | None:
        """What sets every chip's gamma table at once, on a bus that can do that."""
        return None

    @abstractmethod
    async def resync(self) -> dict[str, Fault]:
        """Send every chip its codes and settings again. Returns what went wrong, by label."""

    @abstractmethod
    def trouble(self, label: str) -> str | None:
        """Why an attached chip may not hold the codes that it should."""

    @abstractmethod
    async def _attach(self) -> None:
        """Bring `chips` and `waiting` in line with `spec`, keeping chips that are unchanged."""

    @abstractmethod
    async def _tend(self, refresh: bool, slept: bool) -> None:
        """Mend what is unfinished, and refresh the chips if that is due or the board has slept."""

    @abstractmethod
    async def _detach(self) -> None:
        """Let operations in progress end, then drop every chip."""

    async def configure(self, spec: BusSpec) -> None:
        """Open the port if need be, and attach the chips of `spec`. `waiting` has the failures."""
        if spec.refresh_s != self.spec.refresh_s or self._refresh_at == math.inf:
            self._refresh_at = trio.current_time() + (spec.refresh_s or math.inf)
        self.spec = spec
        if not self._opened:
            try:
                async with self.lane.turn:
                    await self.lane.call(self.port.open)
            except Exception as error:
                why = self.explain(error)
                self.waiting = {chip.label: why for chip in spec.chips}
                return
            self._opened = True
        await self._attach()

    async def follow_folder(self) -> None:
        """Have each chip read its files again, since the state folder may be another by now."""
        for chip in list(self.chips.values()):
            await chip.memory.follow()

    def explain(self, error: Exception) -> str:
        """A port's error in words. Anything but an OSError is the fault of its library."""
        if isinstance(error, Fault):
            return str(error)
        if isinstance(error, OSError):
            return f"{self.node}: {cause(error)}"
        return f"{self.node}: its Python library failed with {error!r}; try another version"

    async def tend(self, slept: bool = False) -> float:
        """Undo failed writes, and refresh if that is due. Returns the time of the next refresh.

        If the board has `slept`, every chip and line may have lost its state.
        """
        due = trio.current_time() >= self._refresh_at
        if slept:
            self.forget_levels()
        await self._tend(due, slept)
        if due:
            self._refresh_at = trio.current_time() + self.spec.refresh_s
        return self._refresh_at

    async def close(self) -> None:
        """Drop every chip, and release the port and the lines."""

        def release() -> None:
            self.port.close()
            for line in self._lines.values():
                line.close()

        for chip in self.chips.values():
            chip.removed = True
        await self._detach()
        await self.lane.close(release)

    async def transfer(
        self, function: Callable[..., T], *args: object, may_nack: bool = False
    ) -> T:
        """Make one counted call on the port. The caller holds the lane's turn.

        Every error becomes a Fault. With `may_nack`, a bus error is a NoAnswer, and is not counted.
        """
        self.lane.check()
        self.counters.transfers += 1
        try:
            return await self.lane.call(function, *args)
        except Fault:
            self.counters.errors += 1
            self.wake()  # The bus may now be stuck, which `status` should announce.
            raise
        except OSError as error:
            if error.errno in _GONE:
                self.counters.errors += 1
                self.lost = True
                self.wake()
                raise Fault(errno.ENODEV, f"{self.node} was removed") from None
            number = errno.ETIMEDOUT if error.errno == errno.ETIMEDOUT else errno.EIO
            if may_nack:
                raise NoAnswer(number, cause(error)) from None
            self.counters.errors += 1
            raise Fault(number, self.explain(error)) from None
        except Exception as error:
            self.counters.errors += 1
            raise Fault(errno.EIO, self.explain(error)) from None

    def forget_levels(self) -> None:
        """Have each line driven anew at its next use."""
        self._levels.clear()

    def level(self, gpio: Gpio) -> bool | None:
        """Whether the line is asserted; None before its first use and after an error."""
        return self._levels.get(gpio)

    async def drive(self, gpio: Gpio | None, active: bool) -> None:
        """Set a line, if it is wired. On the lane, since a GPIO expander can block too."""
        if gpio is None or self._levels.get(gpio) == active:
            return
        if gpio not in self._lines:
            self._lines[gpio] = self.host.backend.line(gpio)
        self._levels.pop(gpio, None)
        try:
            await self.lane.call(self._lines[gpio].set, active)
        except Fault:
            raise
        except Exception as error:
            why = cause(error) if isinstance(error, OSError) else f"gpiod failed with {error!r}"
            raise Fault(errno.EIO, f"GPIO {gpio}: {why}") from None
        self._levels[gpio] = active

    async def release_unused_lines(self) -> None:
        """Close the GPIO lines that the description no longer names."""
        for gpio in self._lines.keys() - set(self.spec.gpios):
            await self.lane.call(self._lines[gpio].close)
            del self._lines[gpio]
            self._levels.pop(gpio, None)
