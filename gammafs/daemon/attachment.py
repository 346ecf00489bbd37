"""One described bus: attached when it can be, detached when it goes, and tended in between."""

import errno
import math
from collections.abc import Callable, Hashable

import trio

from gammafs.board.discovery import Placement
from gammafs.daemon.bus.errand import Errand
from gammafs.daemon.drivers.bus import BusDriver, Counters, Host
from gammafs.daemon.drivers.chain import Chain
from gammafs.daemon.drivers.chip import ChipDriver
from gammafs.daemon.drivers.i2c_bus import I2cBus
from gammafs.daemon.log import log
from gammafs.errors import Fault, cause
from gammafs.libraries import missing_module

# The wait between retries doubles, from first to last. With nothing to retry there is no timer.
FIRST_RETRY_S = 0.02
LAST_RETRY_S = 1.0
# Rails may come back some time after the kernel does, and an SPI part cannot be asked.
RESTORE_AFTER_S = (0.0, 0.5, 2.0)
NOT_TRIED = "its bus has not answered yet"


class Attachment:
    """Keeps one bus's driver in line with its placement. `run` is the task that does the work."""

    def __init__(self, host: Host, placement: Placement, on_change: Callable[[], None]) -> None:
        self.placement = placement
        self.counters = Counters()
        self.driver: BusDriver | None = None
        # The chips that are ready for use. The driver's own list also has those half attached.
        self.chips: dict[str, ChipDriver] = {}
        # Set once everything asked of it so far has been tried.
        self.tried = trio.Event()
        self._host = host
        self._on_change = on_change
        # What the node was when the driver opened it, to tell when it has been replaced.
        self._identity: Hashable = None
        self._in_doubt = False
        # By label, why each chip that is not attached is not.
        self._waiting: dict[str, str] = {}
        self._woken = trio.Event()
        self._stopping = False
        self._errand = Errand(self.wake)
        # When the chips are still to be sent their codes again, after a resume.
        self._restore_at: list[float] = []
        # Chips that may have lost power, and have not been attached since.
        self._unrestored: set[str] = set()
        self._folder_has_changed = False

    def wake(self) -> None:
        """Have `run` make another pass at once."""
        self._woken.set()

    def update(self, placement: Placement) -> None:
        """Take the bus's description and node from a new survey."""
        self.placement, self._in_doubt = placement, False
        self._ask_for_a_pass()

    def _ask_for_a_pass(self) -> None:
        if self.tried.is_set():
            self.tried = trio.Event()
        self.wake()

    def doubt(self) -> None:
        """Check the node, and close it if it has gone. For when no survey can say."""
        self._in_doubt = True
        self.wake()

    def folder_changed(self) -> None:
        """Have the chips read their files again."""
        self._folder_has_changed = True
        self._ask_for_a_pass()

    def stop(self) -> None:
        self._stopping = True
        self.wake()

    def resumed(self) -> None:
        """Plan to restore every chip, since the board has slept."""
        self._restore_at = [trio.current_time() + delay for delay in RESTORE_AFTER_S]
        self._unrestored = {chip.label for chip in self.placement.spec.chips}
        for chip in self.chips.values():
            chip.set_waking(True)
        self.wake()

    async def resync(self) -> dict[str, Fault]:
        """Resync every described chip. Returns what went wrong, by label."""
        away = {chip.label for chip in self.placement.spec.chips} - self.chips.keys()
        faults = {label: Fault(errno.ENODEV, self.state(label)[1]) for label in sorted(away)}
        return faults | (await self.driver.resync() if self.driver and self.chips else {})

    def state(self, label: str) -> tuple[str, str]:
        """A chip's state for `status`, and the words after it."""
        chip, driver = self.chips.get(label), self.driver
        if not (chip and driver and driver.chips.get(label) is chip):
            return "waiting", self._waiting.get(label, NOT_TRIED)
        stuck = f"{driver.node} is stuck in a transfer" if driver.lane.stuck else None
        trouble = stuck or driver.trouble(label)
        details = "; ".join([trouble or driver.node, *chip.notices.values()])
        return "failing" if trouble else "attached", details

    async def run(self) -> None:
        """Attach and tend the bus until `stop`, and then detach it."""
        retry_s = FIRST_RETRY_S
        while not self._stopping:
            self._woken = trio.Event()
            placement = self.placement
            try:
                wake_at = await self._converge(placement)
            except ImportError as error:
                await self._detach(missing_module(error))
                wake_at = math.inf
            except Exception as error:
                log.exception("internal error on %s", placement.spec.name)
                await self._detach(f"internal error: {error!r}")
                wake_at = math.inf
            self._on_change()
            if placement is self.placement and not (self._folder_has_changed and self.driver):
                self.tried.set()
            # A bus without a node is announced by udev, so it needs no polling.
            if placement.node and any(
                self.state(chip.label)[0] != "attached" for chip in placement.spec.chips
            ):
                wake_at = min(wake_at, trio.current_time() + retry_s)
                retry_s = min(2 * retry_s, LAST_RETRY_S)
            else:
                retry_s = FIRST_RETRY_S
            with trio.move_on_at(wake_at):
                await self._woken.wait()
        await self._detach("stopped")
        self.tried.set()

    async def _converge(self, placement: Placement) -> float:
        """Make one pass towards `placement`. Returns when the next is due at the latest."""
        spec, node = placement.spec, placement.node
        if node is None:
            await self._detach(placement.why)
            return math.inf
        try:
            identity = node, await self._errand.run(node, self._host.backend.identify, spec, node)
        except (OSError, Fault) as error:
            why = f"{node}: {cause(error)}" if isinstance(error, OSError) else str(error)
            await self._detach(why)
            return math.inf
        if self._stopping:
            return math.inf
        if self._in_doubt and not spec.device and self._identity not in (None, identity):
            # The node's number may have passed to another bus, with other chips on it.
            await self._detach(f"{node} was removed")
            return math.inf
        if self.driver and (self.driver.lost or identity != self._identity):
            await self._detach(f"{node} was removed")
        if self.driver is None:
            driver_class = Chain if spec.kind == "spi" else I2cBus
            self.driver = driver_class(self._host, spec, node, self.counters, self.wake)
            self._identity = identity
        driver = self.driver
        await driver.configure(spec)
        for label, chip in driver.chips.items():
            if label in self._unrestored and chip is not self.chips.get(label):
                chip.set_waking(True)
        self.chips, self._waiting = dict(driver.chips), driver.waiting
        self._on_change()
        if self._folder_has_changed:
            self._folder_has_changed = False
            await driver.follow_folder()
        later = [when for when in self._restore_at if when > trio.current_time()]
        slept = later != self._restore_at or not self._unrestored.isdisjoint(self.chips)
        self._restore_at = later
        self._unrestored -= self.chips.keys()
        wake_at = min([await driver.tend(slept), *later])
        if slept and self._restore_at is later:  # Otherwise the board has slept again.
            for chip in self.chips.values():
                if not (chip.write_only and later):
                    chip.set_waking(False)
        if driver.lost:
            if slept:
                self._unrestored |= self.chips.keys()
            await self._detach(f"{node} was removed")
            if not self._stopping and placement is self.placement:
                # Its own failure woke it. A node that opens but never works must not spin.
                self._woken = trio.Event()
        return wake_at

    async def _detach(self, why: str) -> None:
        """Close the driver, if any. `status` then shows each chip as waiting, and `why`."""
        driver, self.driver, self.chips = self.driver, None, {}
        self._waiting = {chip.label: why for chip in self.placement.spec.chips}
        if driver:
            self._on_change()
            await driver.close()
