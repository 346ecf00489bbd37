"""A mounted tree, seen from outside."""

import contextlib
import errno
import math
import os
import re
import select
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

from gammafs.client.remote import Connection, true_error
from gammafs.errors import BadInput, Failure, cause
from gammafs.parts import PARTS
from gammafs.stored_format import LABEL, NO_PRESET
from gammafs.text import nearest_name, quote

# A panel's datasheet numbers its gamma voltages from 1.
TAP_NAME = re.compile(r"(?:V|G|V?GMA|V?GM|VG|V?GAMMA)[ _]?([0-9]{1,2})", re.IGNORECASE)

_MOST_NAMED = 20
# Up to this many chips are asked one by one, at a cost that does not grow with the board.
_FEW_CHIPS = 2
_CHUNK = 1 << 15
_BARE_NUMBER = re.compile(r"([0-9]{1,2})(?:[.,]0)?")
# The file could not be opened, or the daemon or the chip turned the value down.
_NOTHING_WRITTEN = (errno.ENOENT, errno.EINVAL, errno.EROFS)
# The files that a daemon lacks if it has not been restarted since an upgrade.
_LATER_FILES = (
    "claims",
    "eeprom_store_if",
    "refresh",
    "eeprom_state",
    "eeprom_info",
    "preset_available",
)
OLDER_DAEMON = "the daemon is older than this program; restart the daemon"


class Refused(Failure):
    """A write that was turned down, and so changed nothing."""


class _NotAsExpected(Refused):
    """A chip did not hold the codes that a store was for."""


def tap_number(name: str) -> int | None:
    return int(found[1]) if (found := TAP_NAME.fullmatch(name)) else None


def is_vcom(name: str) -> bool:
    return re.sub("[ _]", "", name[:20].upper()) in ("VCOM", "OUTCOM")


def read(path: Path) -> str:
    """With the fewest requests to the daemon, which counts on a board of many chips."""
    try:
        # This spares the second walk of the path, by which other readers get their own inode.
        descriptor = os.open(path, os.O_RDONLY | os.O_DIRECT)
    except OSError as error:
        if error.errno != errno.EINVAL:  # An ordinary filesystem may refuse the flag.
            raise
        descriptor = os.open(path, os.O_RDONLY)
    try:
        data = chunk = os.read(descriptor, _CHUNK)
        while len(chunk) == _CHUNK:
            data += (chunk := os.read(descriptor, _CHUNK))
    finally:
        os.close(descriptor)
    return data.decode().removesuffix("\n")


def write(path: Path, value: object) -> None:
    """One value in one write. Without O_CREAT, so that nothing is made where a mount is missing."""
    descriptor = os.open(path, os.O_WRONLY)
    try:
        os.write(descriptor, f"{value}\n".encode())
    finally:
        os.close(descriptor)


class AttributeFolder:
    """A folder of attributes, one level below `by-label` or `chains`."""

    def __init__(self, label: str, path: Path) -> None:
        self.label = label
        self.path = path

    def has(self, name: str) -> bool:
        try:
            return (self.path / name).exists()
        except OSError as error:
            raise Failure(f"{self.label}: cannot read {name}: {cause(error)}") from None

    def read(self, name: str) -> str:
        try:
            return read(self.path / name)
        except OSError as error:
            true = true_error(self.mount, error, of_write=False)
            why = OLDER_DAEMON if self._is_too_new(name, error) else cause(true)
            raise Failure(f"{self.label}: cannot read {name}: {why}") from None

    def _is_too_new(self, name: str, error: OSError) -> bool:
        is_missing = error.errno == errno.ENOENT and name in _LATER_FILES
        return is_missing and os.path.exists(self.path / "last_error")

    def write(self, name: str, value: object) -> None:
        try:
            write(self.path / name, value)
        except OSError as error:
            raise self.explain(name, error) from None

    @property
    def mount(self) -> Path:
        return self.path.parent.parent

    def explain(self, name: str, error: OSError) -> Failure:
        """Why this thread's write to the file `name` failed."""
        error = true_error(self.mount, error)
        if isinstance(error, PermissionError):
            return Refused(
                f"{self.label}: {name}: permission denied; join the daemon's group, or use sudo"
            )
        why = f"{self.label}: {name}: {self.reason(name, error)}"
        if error.errno == errno.ECANCELED:
            return _NotAsExpected(why)
        return (Refused if error.errno in _NOTHING_WRITTEN else Failure)(why)

    def reason(self, name: str, error: OSError) -> str:
        """The daemon's words for a write that it refused, or else the system's."""
        if self._is_too_new(name, error):
            return OLDER_DAEMON
        # A daemon before 0.4.0 has only the second file, which all programs share.
        for path, head in (
            (self.mount / "own_error", errno.errorcode.get(error.errno or 0)),
            (self.path / "last_error", name),
        ):
            with contextlib.suppress(OSError):
                said, _, why = read(path).partition(": ")
                return why if said == head else cause(error)
        return cause(error)

    def write_table(self, codes: Sequence[int]) -> None:
        self.write("gamma_table", " ".join(map(str, codes)))


class Root(AttributeFolder):
    """The files at the top of the tree."""

    def __init__(self, mount: Path) -> None:
        super().__init__(str(mount), mount)

    @property
    def mount(self) -> Path:
        return self.path


class _ChainFolder(AttributeFolder):
    """A chain's files go by the chips' places, which a reload or a restart can change."""

    def __init__(self, path: Path) -> None:
        super().__init__(path.name, path)
        self.members = self.read("chips").split()

    def write(self, name: str, value: object) -> None:
        try:
            # A file that is open stays with the chain as it was, and fails once that has changed.
            with open(os.open(self.path / name, os.O_WRONLY), "wb", 0) as file:
                if (members := self.read("chips")) != " ".join(self.members):
                    raise Refused(f"the chain {self.label} now has the chips {members}")
                file.write(f"{value}\n".encode())
        except OSError as error:
            raise self.explain(name, error) from None


class Device(AttributeFolder):
    # Its part of the tree's `limits` file, which saves reading a file for each channel.
    limits: Mapping[int, range] | None = None

    @cached_property
    def part(self) -> str:
        return self.read("name")

    @cached_property
    def names(self) -> list[str]:
        return list(PARTS[self.part].channel_labels)

    @cached_property
    def gamma_channels(self) -> int:
        return sum(name != "VCOM" for name in self.names)

    @cached_property
    def allowed(self) -> list[range]:
        if self.limits is None:
            texts = (self.read(f"out_voltage{n}_raw_available") for n in range(len(self.names)))
            ends = (text.strip("[]").split() for text in texts)
            return [range(int(low), int(high) + 1) for low, _, high in ends]
        every = range(PARTS[self.part].steps)
        return [self.limits.get(channel, every) for channel in range(len(self.names))]

    @cached_property
    def order(self) -> str | None:
        order = self.read("gamma_order")
        return None if order == "any" else order

    @cached_property
    def step_volts(self) -> float | None:
        return float(self.read("scale")) / 1000 if self.has("scale") else None

    @cached_property
    def _offset(self) -> float:
        return float(self.read("out_voltage_offset")) if self.has("out_voltage_offset") else 0.0

    def read_description(self) -> None:
        """Read the order and the references now, so that using them later cannot fail."""
        _ = self.order, self.step_volts, self._offset

    @property
    def powered_down(self) -> bool:
        return self.has("powerdown") and self.read("powerdown") == "1"

    def check_healthy(self) -> None:
        """Raise if a failed write is still to be undone."""
        try:
            status = read(self.mount / "status")
        except OSError as error:
            raise Failure(f"{self.label}: {cause(error)}") from None
        if found := re.search(rf"(?m)^{re.escape(self.label)} \S+ \S+ (failing: .*)", status):
            raise Failure(f"{self.label} is {found[1]}")

    def _step(self) -> float:
        if self.step_volts is None:
            raise BadInput(f"{self.label} has no reference voltages; add them to its description")
        return self.step_volts

    def volts(self, code: int) -> float:
        return (code + self._offset) * self._step()

    def known_volts(self, code: int) -> float | None:
        return None if self.step_volts is None else round(self.volts(code), 6)

    def nearest_code(self, volts: float) -> int:
        """Whether or not any channel allows it."""
        return math.floor(volts / self._step() - self._offset + 0.5)

    def clamp(self, channel: int, code: int) -> int:
        allowed = self.allowed[channel]
        return min(max(code, allowed[0]), allowed[-1])

    def span(self, channel: int) -> tuple[float, float]:
        """The lowest and highest volts that a channel allows."""
        allowed = self.allowed[channel]
        return self.volts(allowed[0]), self.volts(allowed[-1])

    def channel(self, name: str) -> int:
        """A channel by its number in the tree, its label in any case, or a datasheet's name."""
        label = "VCOM" if is_vcom(name) else re.sub("[ _]", "", name[:20].upper())
        if label in self.names:
            return self.names.index(label)
        if (bare := _BARE_NUMBER.fullmatch(label)) and int(bare[1]) < len(self.names):
            return int(bare[1])
        last = self.gamma_channels
        if 1 <= (tap := tap_number(name) or 0) <= last:
            return tap - 1
        raise BadInput(
            f"{self.label} has no channel {quote(name)}; "
            f"use {self.names[0]} to {self.names[last - 1]}, "
            f"V1 to V{last}{', VCOM' * ('VCOM' in self.names)}, or 0 to {len(self.names) - 1}"
        )

    def numbering(self, names: Collection[str], as_taps: bool = False) -> str | None:
        """Refuses bare numbers that may count from 1. Returns a note if others could mislead.

        In a table of taps, that is any run from 1, since a panel may have fewer than the chip.
        """
        bare = {int(found[1]) for name in names if (found := _BARE_NUMBER.fullmatch(name))}
        last = min(len(bare), self.gamma_channels) if as_taps else self.gamma_channels
        first_named = any(not is_vcom(name) and self.channel(name) == 0 for name in names)
        if last > 1 and bare == set(range(1, last + 1)) and not first_named:
            raise BadInput(
                f"{self.label}'s channels 1 to {last} are ambiguous, since bare numbers count from "
                f"0; for its first {last} outputs, write {self.names[0]} to {self.names[last - 1]} "
                f"or V1 to V{last}"
            )
        if bare and self.names[0] == "OUT1":
            first = min(bare)
            return f"{self.label}: channel {first} is {self.names[first]}; numbers count from 0"
        return None

    def codes(self) -> list[int]:
        """Every channel's code; VCOM is last."""
        vcom = range(self.gamma_channels, len(self.names))
        texts = [self.read("gamma_table"), *(self.read(f"out_voltage{n}_raw") for n in vcom)]
        return [int(code) for code in " ".join(texts).split()]

    def count_writes(self) -> list[int] | None:
        """How often a write has changed each output, or None if the daemon does not tell."""
        try:
            return [int(count) for count in read(self.path / "writes").split()]
        except OSError:
            return None

    def eeprom_info(self) -> dict[str, str]:
        lines = (line.partition("=") for line in self.read("eeprom_info").splitlines())
        return {key: value for key, is_key, value in lines if is_key}

    def presets(self) -> list[str]:
        return [name for name in self.read("preset_available").split() if name != NO_PRESET]

    def store_if(
        self, codes: Sequence[int], names: Mapping[str, str], preset: str | None = None
    ) -> bool:
        """Store, or keep as a preset, if the chip holds just these codes. Returns whether it did.

        `names` are the unit's, by their keys in `eeprom_info`.
        """
        table, lines = " ".join(map(str, codes)), [f"{key}={own}" for key, own in names.items()]
        try:
            if preset is None:
                self.write("eeprom_store_if", "\n".join([table, *lines]))
            else:
                self.write("preset_store", "\n".join([preset, f"CODES={table}", *lines]))
        except _NotAsExpected:
            return False
        return True


@dataclass(frozen=True)
class StatusLine:
    """One line of `status`. A refused description has "-" for its label, part and device."""

    label: str
    part: str
    device: str
    state: str
    detail: str

    @property
    def in_tree(self) -> bool:
        return self.state in ("attached", "failing")


class Tree:
    """Every chip is reached through its label, since a daemon that restarts can renumber them.

    `by_label` is accepted for earlier callers, and changes nothing.
    """

    def __init__(self, mount: Path, by_label: bool = True) -> None:
        self.mount = mount
        self._devices: dict[str, Device] = {}
        self._named: dict[str, list[StatusLine]] = {}
        connection = Connection.of(mount)
        try:
            os.statvfs(mount)
            os.stat(mount / "by-label")
        except OSError as error:
            why = {
                errno.ENOTCONN: "its daemon has died",
                errno.EACCES: "another user mounted it",
            }.get(error.errno or 0, "gammafs is not mounted there")
            if connection:
                why = cause(connection.true_error(error, of_write=False))
                raise Failure(f"{mount}: {why}; mount the unit's /run/gammafs there") from None
            raise Failure(f"{mount}: {why}; start 'gammafs serve', or give --mount") from None
        if connection and not Root(mount).has("own_error"):
            raise Failure(f"{mount}: a station needs gammafs 0.4.0 or later on the unit")
        if connection:
            connection.check_options()

    @property
    def simulated(self) -> bool:
        return (self.mount / "sim").is_dir()

    @cached_property
    def signals_changes(self) -> bool:
        """Whether `poll` works, which needs pyfuse3 3.5. A file not yet read polls as changed."""
        with open(self.mount / "status", "rb", 0) as file:
            changes = select.poll()
            changes.register(file, select.POLLPRI)
            return bool(changes.poll(0))

    def claims_of_others(self, labels: Collection[str]) -> list[str]:
        """A sentence for each of these chips that another process is working on."""
        try:
            lines = read(self.mount / "claims").splitlines()
        except OSError:
            return []
        return [
            f"{label} is claimed by {holder}, so its codes may be a trial's"
            for label, _, holder in (line.partition(": ") for line in lines)
            if holder and label in labels and not holder.endswith(f", process {os.getpid()}")
        ]

    def status(self) -> list[StatusLine]:
        lines = []
        for line in read(self.mount / "status").splitlines():
            head, _, detail = line.partition(": ")
            label, part, device, state = head.split(" ")
            lines.append(StatusLine(label, part, device, state, detail))
        return lines

    def chips(self) -> list[StatusLine]:
        """`status` without its refused descriptions."""
        return [line for line in self.status() if line.label != "-"]

    def _index(self) -> None:
        self._named = {}
        for line in self.chips():
            for key in (line.label.lower(), line.device):
                self._named.setdefault(key, []).append(line)

    def line(self, name: str) -> StatusLine:
        """A chip by its label or as iio:deviceN. Case is ignored where that leaves one chip."""
        if name.lower() not in self._named:
            self._index()
        found = self._named.get(name.lower(), [])
        found = [line for line in found if line.label == name] or found
        if len(found) != 1:
            labels = [line.label for line in self.chips()]
            known = ", ".join(labels[:_MOST_NAMED]) + ", ..." * (len(labels) > _MOST_NAMED)
            close = nearest_name(name, labels) if len(labels) > 1 else None
            hint = f"; did you mean {close}?" if close else ""
            raise BadInput(
                f"no chip is called {quote(name)}; the board has {known or 'none'}{hint}"
            )
        return found[0]

    def is_chip(self, name: str) -> bool:
        if not self._named:
            self._index()
        return name.lower() in self._named

    def device(self, name: str) -> Device:
        if name in self._devices:
            return self._devices[name]
        # By its link, the cost does not grow with the board as that of `status` does.
        with contextlib.suppress(OSError):
            if not self._named and LABEL.fullmatch(name):
                os.readlink(self.mount / "by-label" / name)
                return self._add(name)
        line = self.line(name)
        if not line.in_tree:
            self._named = {}  # It may be back by the next call.
            raise Failure(f"{line.label} is {line.state}: {line.detail}")
        return self._devices.get(line.label) or self._add(line.label)

    def _add(self, label: str) -> Device:
        device = self._devices[label] = Device(label, self.mount / "by-label" / label)
        if len(self._devices) > _FEW_CHIPS:
            device.limits = self._limits.get(label, {})
        return device

    @cached_property
    def _limits(self) -> dict[str, dict[int, range]]:
        limits: dict[str, dict[int, range]] = {}
        for label, channel, low, high in map(str.split, read(self.mount / "limits").splitlines()):
            limits.setdefault(label, {})[int(channel)] = range(int(low), int(high) + 1)
        return limits

    def devices(self, names: Sequence[str]) -> list[Device]:
        """The chips named, or else the whole board, all of which must be there."""
        if not names:
            status = self.status()
            for line in status:
                if line.state == "refused":
                    raise Failure(f"part of the board is in doubt; name the chips: {line.detail}")
            names = [line.label for line in status]
            if not names:
                raise Failure("the board has no chips; 'gammafs doctor' may tell why")
        return list(dict.fromkeys(map(self.device, names)))

    def chains(
        self, holding: Collection[Device] | None = None
    ) -> dict[AttributeFolder, list[Device]]:
        """Every chain, or only those that have more than one of these chips."""
        labels = None if holding is None else {device.label for device in holding}
        if labels is not None and len(labels) < 2:
            return {}
        chains: dict[AttributeFolder, list[Device]] = {}
        for path in sorted((self.mount / "chains").iterdir()):
            chain = _ChainFolder(path)
            if labels is None or len(labels.intersection(chain.members)) > 1:
                chains[chain] = self.devices(chain.members)
        return chains
