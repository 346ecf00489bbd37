"""Changes several chips as one: checked first, written as whole tables, undone on failure."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass

from gammafs.board.model import order_error
from gammafs.client.outputs import Output, Outputs
from gammafs.client.profiles.profile import Setting
from gammafs.client.tree import AttributeFolder, Device, Tree
from gammafs.errors import BadInput

# Each chip's codes, in the order of its channels.
Codes = Mapping[Device, Sequence[int]]


def table_problem(device: Device, codes: Sequence[int]) -> str | None:
    """Why the daemon would refuse these gamma codes as a table, or None if it would take them."""
    return codes_problem(device, codes[: device.gamma_channels])


def codes_problem(device: Device, codes: Sequence[int]) -> str | None:
    """Which limit or order these codes break, if any. VCOM's code is checked too, if given."""
    for name, code, allowed in zip(device.names, codes, device.allowed, strict=False):
        if code not in allowed:
            return f"{name} holds {code}, outside its {allowed[0]} to {allowed[-1]}"
    return order_error(device.order, codes[: device.gamma_channels], device.names)


@dataclass(frozen=True)
class _TableWrite:
    """One write: the table of one chip or a whole chain, or else one VCOM."""

    folder: AttributeFolder
    devices: Sequence[Device]
    vcom: bool = False

    def changes(self, before: Codes, after: Codes) -> list[Output]:
        """The outputs whose codes this write changes."""
        return [
            (device, channel)
            for device in self.devices
            for channel, code in enumerate(after[device])
            if code != before[device][channel] and self.vcom == (channel >= device.gamma_channels)
        ]

    def write(self, codes: Codes) -> None:
        if self.vcom:
            (device,) = self.devices
            device.write(f"out_voltage{device.gamma_channels}_raw", codes[device][-1])
        else:
            self.folder.write_table(
                [code for device in self.devices for code in codes[device][: device.gamma_channels]]
            )


class Change:
    """Some settings, planned as the fewest writes. Nothing is written until `write` is called.

    Making one raises BadInput if the daemon would refuse a chip's new table. `before` and `after`
    have all the codes of each chip concerned. `found` saves reading codes that the caller has just
    read.
    """

    def __init__(self, tree: Tree, settings: Iterable[Setting], found: Codes | None = None) -> None:
        self.before = {device: list(codes) for device, codes in (found or {}).items()}
        self.after = {device: list(codes) for device, codes in self.before.items()}
        # The chips whose gamma tables are still to be planned, in the order of the settings.
        tables: dict[Device, None] = {}
        vcoms = []
        for setting in settings:
            device = setting.device
            self._read(device)
            self.after[device][setting.channel] = setting.code
            if setting.channel < device.gamma_channels:
                tables[device] = None
            else:
                vcoms.append(_TableWrite(device, [device], vcom=True))
        for device in tables:
            if problem := table_problem(device, self.after[device]):
                raise BadInput(f"{device.label}: {problem}; nothing was written")

        self._steps = []
        # A chain takes all its chips' tables in one write, unless one of those would be refused.
        for chain, members in tree.chains(tables).items():
            for device in members:
                self._read(device)
            if not any(table_problem(device, self.after[device]) for device in members):
                self._steps.append(_TableWrite(chain, members))
                for device in members:
                    tables.pop(device, None)
        self._steps += [_TableWrite(device, [device]) for device in tables] + vcoms

    def _read(self, device: Device) -> None:
        if device not in self.before:
            self.before[device] = device.codes()
            self.after[device] = list(self.before[device])

    def differences(self) -> list[tuple[Setting, Setting]]:
        """The old and the new setting of each channel whose code changes."""
        return [
            (Setting(device, channel, old), Setting(device, channel, new))
            for device, codes in self.after.items()
            for channel, (old, new) in enumerate(zip(self.before[device], codes, strict=True))
            if old != new
        ]

    def write(self) -> None:
        """Make all the writes or none. An exception says what became of the codes."""
        with Outputs(list(self.before), found=self.before) as outputs:
            for step in self._steps:
                with outputs.writing(step.devices, step.changes(self.before, self.after)):
                    step.write(self.after)
