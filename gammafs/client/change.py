"""Changes several chips as one: checked first, written as whole tables, undone on failure."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass

from gammafs.board.model import order_error
from gammafs.client.outputs import Output, Outputs
from gammafs.client.profiles.profile import Setting
from gammafs.client.tree import AttributeFolder, Device, Tree
from gammafs.errors import BadInput

Codes = Mapping[Device, Sequence[int]]


def table_problem(device: Device, codes: Sequence[int]) -> str | None:
    """Why the daemon would refuse these gamma codes as a table."""
    return codes_problem(device, codes[: device.gamma_channels])


def codes_problem(device: Device, codes: Sequence[int]) -> str | None:
    """The same, with VCOM if it is given."""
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
    """`found` saves reading codes that the caller has just read."""

    def __init__(self, tree: Tree, settings: Iterable[Setting], found: Codes | None = None) -> None:
        self.before = {device: list(codes) for device, codes in (found or {}).items()}
        self.after = {device: list(codes) for device, codes in self.before.items()}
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
        return [
            (Setting(device, channel, old), Setting(device, channel, new))
            for device, codes in self.after.items()
            for channel, (old, new) in enumerate(zip(self.before[device], codes, strict=True))
            if old != new
        ]

    def write(self) -> None:
        """All or nothing: what is raised says what became of the codes, as with `Outputs`."""
        with Outputs(list(self.before), found=self.before) as outputs:
            for step in self._steps:
                with outputs.writing(step.devices, step.changes(self.before, self.after)):
                    step.write(self.after)
