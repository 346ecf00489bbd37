"""Changes several chips as one: checked first, written as whole tables, undone on failure."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass

from gammafs.board.model import order_error
from gammafs.client.profile import Setting
from gammafs.client.tree import Device, Folder, Tree
from gammafs.errors import BadInput, Failure

Codes = Mapping[Device, Sequence[int]]


def table_problem(device: Device, codes: Sequence[int]) -> str | None:
    """Why the daemon would refuse these gamma codes as a table."""
    table = codes[: device.gamma_channels]
    for name, code, allowed in zip(device.names, table, device.allowed, strict=False):
        if code not in allowed:
            return f"{name} holds {code}, outside its {allowed[0]} to {allowed[-1]}"
    return order_error(device.order, table, device.names)


@dataclass(frozen=True)
class _Step:
    """One write: the table of one chip or a whole chain, or else one VCOM."""

    folder: Folder
    devices: Sequence[Device]
    vcom: bool = False

    def write(self, codes: Codes) -> None:
        if self.vcom:
            (device,) = self.devices
            device.write(f"out_voltage{device.gamma_channels}_raw", codes[device][-1])
        else:
            self.folder.write_table(
                [code for device in self.devices for code in codes[device][: device.gamma_channels]]
            )

    def undo(self, codes: Codes) -> None:
        if self.vcom or not any(table_problem(device, codes[device]) for device in self.devices):
            self.write(codes)
            return
        # Codes that were set one by one need not be in order, and go back the same way.
        for device in self.devices:
            for channel, code in enumerate(codes[device][: device.gamma_channels]):
                device.write(f"out_voltage{channel}_raw", code)


class Change:
    def __init__(self, tree: Tree, settings: Iterable[Setting]) -> None:
        self._tree = tree
        self.before: dict[Device, list[int]] = {}
        self.after: dict[Device, list[int]] = {}
        tables: dict[Device, None] = {}
        vcoms = []
        for setting in settings:
            device = setting.device
            self._read(device)
            self.after[device][setting.channel] = setting.code
            if setting.channel < device.gamma_channels:
                tables[device] = None
            else:
                vcoms.append(_Step(device, [device], vcom=True))
        for device in tables:
            if problem := table_problem(device, self.after[device]):
                raise BadInput(f"{device.label}: {problem}; nothing was written")

        self._steps = []
        for chain, members in tree.chains(tables).items():
            for device in members:
                self._read(device)
            if not any(table_problem(device, self.after[device]) for device in members):
                self._steps.append(_Step(chain, members))
                for device in members:
                    tables.pop(device, None)
        self._steps += [_Step(device, [device]) for device in tables] + vcoms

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
        """The daemon undoes the write that fails. This undoes those before it."""
        done: list[_Step] = []
        try:
            for step in self._steps:
                done.append(step)
                step.write(self.after)
        except (Failure, KeyboardInterrupt) as error:
            # An interrupted write still completes.
            interrupted = isinstance(error, KeyboardInterrupt)
            left = []
            for step in reversed(done if interrupted else done[:-1]):
                try:
                    step.undo(self.before)
                except Failure as failure:
                    left.append(str(failure))
            left += [] if interrupted else self._not_yet_undone(done[-1])
            outcome = "NOT RESTORED: " + "; ".join(left) if left else "the earlier codes are back"
            raise Failure(f"{'interrupted' if interrupted else error}; {outcome}") from None

    def _not_yet_undone(self, failed: _Step) -> list[str]:
        labels = [device.label for device in failed.devices]
        try:
            status = self._tree.status()
        except OSError:
            return [f"{', '.join(labels)}: the daemon is gone"]
        return [
            f"{line.label} is {line.state}, and goes back only once its bus works"
            for line in status
            if line.label in labels and line.state != "attached"
        ]
