"""The sim/ folder: a window on the simulated board, and its switches."""

import errno
from collections.abc import Callable
from functools import partial

from gammafs.daemon.fs.tree import Entry, Folder, Link
from gammafs.daemon.iio import values
from gammafs.daemon.iio.files import Files
from gammafs.daemon.sim.board import SimBoard
from gammafs.daemon.sim.el_chips import ElChip
from gammafs.daemon.sim.i2c import SimI2c
from gammafs.daemon.sim.isl76534 import IslChip
from gammafs.daemon.sim.miswiring import add_bus_faults, add_chip_faults
from gammafs.daemon.sim.model import ChipModel
from gammafs.daemon.sim.spi import SimSpi
from gammafs.daemon.sim.switches import Switches
from gammafs.errors import Fault
from gammafs.text import decode

# The names of FLOATING, LOW and HIGH.
_LEVELS = ("z", "low", "high")
_MANY = 1_000_000


def show_board(
    folder: Folder, board: SimBoard, on_plug: Callable[[], None], on_resume: Callable[[], None]
) -> None:
    """Fill `folder` anew. `on_plug` is called when a bus or a chip comes or goes."""

    def suspend() -> None:
        board.drop_rails()
        on_resume()

    for name in list(folder.children):
        folder.remove(name)
    # No label begins with an underscore.
    files = Files("sim")
    files.command("_suspend", suspend)
    # The daemon only keeps this text, for the commands that put a synthetic panel on the chips.
    files.add(
        "_panel", lambda: board.panel, lambda data: setattr(board, "panel", decode(data).strip())
    )
    for name, node in Folder(lambda: files.nodes).children.items():
        folder.add(name, node)
    for spec in board.specs:
        bus = board.buses[spec.name]
        folder.add(spec.name, Folder(partial(_bus_files, spec.name, bus, on_plug)))
        for chip in spec.chips:
            fill = partial(_chip_files, board.chips[chip.label], spec.name, bus, on_plug)
            folder.add(chip.label, Folder(fill))


def _bus_files(name: str, bus: SimSpi | SimI2c, on_plug: Callable[[], None]) -> dict[str, Entry]:
    def plug(data: bytes) -> None:
        present = values.parse_boolean(data)
        if present and bus.switches.unplugged:
            bus.switches.plugs += 1
        bus.switches.unplugged = not present
        on_plug()

    def trace() -> str:
        return "\n".join(f"{when:.6f} {line}" for when, line in bus.trace)

    files = Switches(name, bus)
    files.value("kind", lambda: "spi" if isinstance(bus, SimSpi) else "i2c")
    files.value("trace", trace, lambda data: bus.trace.clear())
    files.value("violations", lambda: "\n".join(bus.violations.lines) or "none")
    files.value("present", lambda: int(not bus.switches.unplugged), plug)
    files.switch("hang", bus, "hung")
    files.number("delay_ms", bus, "delay_s", 0, 60_000, unit=0.001)
    files.number("fail", bus, "fail", -1, _MANY)
    for field in ("fail_skip", "fail_after", "garble"):
        files.number(field, bus, field, 0, _MANY)
    if isinstance(bus, SimSpi):
        files.value("speed_hz", lambda: bus.speed_hz)
        files.value("latched", lambda: " ".join(f"{word:04X}" for word in bus.latched) or "none")
        files.switch("echo", bus.switches, "no_echo", inverse=True)
        files.number("extra_chips", bus.switches, "extra_chips", -64, 64)
        files.switch("ignores_cs_change", bus.switches, "ignores_cs_change")
        files.number("fifo_bytes", bus.switches, "fifo_bytes", 0, 4096)
        files.number("max_hz", bus.switches, "max_hz", 0, 100_000_000)
    else:
        names = {name: number for number, name in errno.errorcode.items()}
        files.switch("reads_after_nack", bus.switches, "reads_after_nack")
        files.switch("fail_stores", bus, "fail_stores")
        files.number("lose_pointer", bus, "lose_pointer", 0, _MANY)
        files.value(
            "nack_errno",
            lambda: errno.errorcode[bus.nack_errno],
            lambda data: setattr(bus, "nack_errno", names[values.parse_choice(data, list(names))]),
        )
    add_bus_faults(files, bus)
    return files.finish()


def _chip_files(
    chip: ChipModel, bus_name: str, bus: SimSpi | SimI2c, on_plug: Callable[[], None]
) -> dict[str, Entry]:
    def upset(data: bytes) -> None:
        codes = values.parse_table(data)
        if len(codes) != chip.channels or not all(0 <= code < chip.steps for code in codes):
            raise Fault(errno.EINVAL, f"give {chip.channels} codes from 0 to {chip.steps - 1}")
        for channel, code in enumerate(codes):
            chip.latch(channel, code)

    def millivolts() -> str:
        return " ".join("z" if pin is None else f"{pin:.3f}" for pin in chip.millivolts())

    def leads() -> str:
        lines = []
        for number, name, volts in chip.leads():
            level = "z" if volts is None else f"{1000 * volts:.3f}"
            lines.append(f"{number or '-'} {name} {level}")
        return "\n".join(lines)

    def pins() -> str:
        return " ".join(f"{pin}={_LEVELS[chip.pin(pin)]}" for pin in sorted(chip.wired)) or "none"

    files = Switches(chip.label, bus)
    files.value("codes", lambda: values.format_table(chip.codes), upset)
    if chip.references:
        files.value("millivolts", millivolts)
    files.value("leads", leads)
    files.value("moves", lambda: chip.silicon.moves)
    files.value("gaps", chip.gap_lines, lambda data: chip.watch_gaps())
    files.value("pins", pins)
    files.command("power_cycle", partial(files.locked, chip.power_cycle))
    files.nodes["bus"] = Link(f"../{bus_name}")
    if isinstance(chip, ElChip):
        files.value("oscillator", lambda: "external" if chip.external_oscillator else "internal")
        files.number("supply_rise_ms", chip, "supply_rise_s", 0, 60_000, unit=0.001)
        if chip.part == "el5625":
            files.value("bandgap_trim", lambda: chip.silicon.trim)
    elif isinstance(chip, IslChip):

        def plug(data: bytes) -> None:
            chip.silicon.absent = not values.parse_boolean(data)
            on_plug()

        files.value("eeprom", lambda: values.format_table(chip.eeprom.codes))
        files.value("eeprom_cycles", lambda: chip.eeprom.cycles)
        files.value("present", lambda: int(not chip.silicon.absent), plug)
        files.switch("wp", chip.silicon, "protected", inverse=True)
        files.switch("ack_recall", chip, "acks_recall")
        files.number("recall_ms", chip, "recall_s", 0, 60_000, unit=0.001)
        files.command("swap", partial(files.locked, chip.swap))
    add_chip_faults(files, chip)
    return files.finish()
