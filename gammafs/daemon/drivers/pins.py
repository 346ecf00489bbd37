"""The order in which an SPI chain's supply and pins are switched.

No input may be above the chip's logic supply (Absolute Maximum Ratings), so no pin is high while
the supply is off. A pin is never lowered on the way up, since the chain may be running already.
"""

from collections.abc import Sequence

import trio

from gammafs.board.model import BusSpec, ChipSpec, Gpio
from gammafs.daemon.drivers.bus import BusDriver

# No datasheet gives this time. It covers an RC on RESET.
RESET_PULSE_S = 0.001


async def power_on(
    lines: BusDriver, bus: BusSpec, chips: Sequence[tuple[ChipSpec, bool, bool]]
) -> list[Gpio]:
    """Switch a chain's supply on, and then set its chips' pins.

    Each of `chips` is a spec, whether its oscillator is external, and whether it is shut down.
    Returns the SHDN lines that are to be released once the chips have their codes.
    """
    if bus.supply and not lines.level(bus.supply):
        await lines.drive(bus.supply, True)
        await trio.sleep(bus.supply_delay_s)
    waking, leaving_reset = [], False
    for spec, external, shutdown in chips:
        pins = spec.pins
        if "shdn" in pins and lines.level(pins["shdn"]) and not shutdown:
            waking.append(pins["shdn"])
        else:
            await lines.drive(pins.get("shdn"), shutdown)
        await lines.drive(pins.get("rd_wrbar"), False)
        await lines.drive(pins.get("osc_select"), external)
        leaving_reset |= "reset" in pins and lines.level(pins["reset"]) is not False
        await lines.drive(pins.get("reset"), False)
    if leaving_reset:
        await trio.sleep(RESET_PULSE_S)
    return waking


async def power_off(lines: BusDriver, supply: Gpio, chips: Sequence[ChipSpec]) -> None:
    """Take every chip's pins low, and then switch the supply off."""
    # RESET is low when asserted. The others are low, or floating, when they are not.
    for spec in chips:
        for role, gpio in spec.pins.items():
            await lines.drive(gpio, role == "reset")
    await lines.drive(supply, False)


async def assert_reset(lines: BusDriver, spec: ChipSpec) -> None:
    """Begin a pulse on a chip's RESET. The next `power_on` ends it."""
    await lines.drive(spec.pins["reset"], True)
    await trio.sleep(RESET_PULSE_S)
