"""A mounted tree, as a program reads and writes it.

`Tree` finds the chips, and a `Device` is one chip's folder. An `AttributeFolder` reads and writes
the files, and turns their errors into Failures that give the daemon's reason.
"""

import contextlib
import errno
import math
import os
import re
import select
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

from gammafs.client.remote import Connection, true_error
from gammafs.errors import BadInput, Failure, cause
from gammafs.notices import recognised
from gammafs.parts import PARTS
from gammafs.stored_format import LABEL, NO_PRESET
from gammafs.text import nearest_name, quote

# A panel's datasheet numbers its gamma voltages from 1.
TAP_NAME = re.compile(r"(?:V|G|V?GMA|V?GM|VG|V?GAMMA)[ _]?([0-9]{1,2})", re.IGNORECASE)

# A message lists no more labels than this.
_MOST_NAMED = 20
# Up to this many chips are asked one by one, at a cost that does not grow with the board.
_FEW_CHIPS = 2
_CHUNK_BYTES = 1 << 15
# A channel's number, such as 3 or 3.0.
_BARE_NUMBER = re.compile(r"([0-9]{1,2})(?:[.,]0)?")
# The file could not be opened, or the daemon or the chip turned the value down.
_NOTHING_WRITTEN = (errno.ENOENT, errno.EINVAL, errno.EROFS)
# A daemon that has not been restarted since an upgrade may lack the files whose names end so.
_LATER_FILES = (
    "claims",
    "eeprom_store_if",
    "refresh",
    "eeprom_state",
    "eeprom_info",
    "eeprom_adopt",
    "preset_available",
    "preset_codes",
    "eeprom_lock",
    "health",
    "calibbias",
)
OLDER_DAEMON = "the daemon is older than this program; restart the daemon"


class Refused(Failure):
    """A write that was turned down, and so changed nothing."""

    # Whether the value itself was turned down, as the name of no preset is.
    is_invalid = False


class _NotAsExpected(Refused):
    """A chip did not hold the codes that a store was for."""


def tap_number(name: str) -> int | None:
    """The number in a datasheet's name such as V7 or GMA7, or None for any other name."""
    match = TAP_NAME.fullmatch(name)
    return int(match[1]) if match else None


def is_vcom(name: str) -> bool:
    return re.sub("[ _]", "", name[:20].upper()) in ("VCOM", "OUTCOM")


def read(path: Path) -> str:
    """A file's text, without its last newline.

    It is read with the fewest requests to the daemon, which counts on a board of many chips.
    """
    try:
        # This spares the second walk of the path, by which other readers get their own inode.
        descriptor = os.open(path, os.O_RDONLY | os.O_DIRECT)
    except OSError as error:
        if error.errno != errno.EINVAL:  # An ordinary filesystem may refuse the flag.
            raise
        descriptor = os.open(path, os.O_RDONLY)
    try:
        data = chunk = os.read(descriptor, _CHUNK_BYTES)
        while len(chunk) == _CHUNK_BYTES:
            chunk = os.read(descriptor, _CHUNK_BYTES)
            data += chunk
    finally:
        os.close(descriptor)
    return data.decode().removesuffix("\n")


def write(path: Path, value: object) -> None:
    """Write one value in one call. There is no O_CREAT, so a missing mount gets no stray file."""
    descriptor = os.open(path, os.O_WRONLY)
    try:
        os.write(descriptor, f"{value}\n".encode())
    finally:
        os.close(descriptor)


def _key_lines(names: Mapping[str, str]) -> list[str]:
    return [f"{key}={name}" for key, name in names.items()]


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
            on_unit = true_error(self.mount, error, of_write=False)
            why = OLDER_DAEMON if self._is_too_new(name, error) else cause(on_unit)
            raise Failure(f"{self.label}: cannot read {name}: {why}") from None

    def _is_too_new(self, name: str, error: OSError) -> bool:
        """Whether the file `name` is missing because the running daemon is too old to have it."""
        is_missing = error.errno == errno.ENOENT and name.endswith(_LATER_FILES)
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
        """A Failure that says why this thread's write to the file `name` failed.

        It is a `Refused` if the write is known to have changed nothing.
        """
        error = true_error(self.mount, error)
        if isinstance(error, PermissionError):
            mend = "use sudo" if name == "eeprom_lock" else "join the daemon's group, or use sudo"
            return Refused(f"{self.label}: {name}: permission denied; {mend}")
        why = f"{self.label}: {name}: {self.reason(name, error)}"
        if error.errno == errno.ECANCELED:
            return _NotAsExpected(why)
        if error.errno not in _NOTHING_WRITTEN:
            return Failure(why)
        refused = Refused(why)
        refused.is_invalid = error.errno == errno.EINVAL
        return refused

    def reason(self, name: str, error: OSError) -> str:
        """The daemon's words for a write that it refused, or else the system's."""
        if self._is_too_new(name, error):
            return OLDER_DAEMON
        if error.errno == errno.ENOENT and not os.path.exists(self.path / name):
            return cause(error)  # Nothing was written, so `own_error` has another thread's reason.
        # A daemon before 0.4.0 has only the second file, which all programs share.
        for path, expected_head in (
            (self.mount / "own_error", errno.errorcode.get(error.errno or 0)),
            (self.path / "last_error", name),
        ):
            with contextlib.suppress(OSError):
                head, _, why = read(path).partition(": ")
                return why if head == expected_head else cause(error)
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

    def _write_each(self, name: str, values: Iterable[str]) -> None:
        """Write several values through one open of a file, and stop at one that is refused."""
        try:
            with open(os.open(self.path / name, os.O_WRONLY), "wb", 0) as file:
                for value in values:
                    file.write(f"{value}\n".encode())
        except OSError as error:
            raise self.explain(name, error) from None

    def store_together(
        self,
        chips: Mapping["Device", tuple[Sequence[int], Mapping[str, str]]],
        preset: str | None = None,
    ) -> None:
        """Store several chips as one. Each has its codes and names, as for `Device.store_if`."""
        entries = [
            "\n".join([f"{device.label}: {' '.join(map(str, codes))}", *_key_lines(names)])
            for device, (codes, names) in chips.items()
        ]
        try:
            self._write_each("store_together", [*entries, f"store {preset or ''}"])
        except Failure as failure:
            # The daemon's words name the chip, so the file's path would add nothing.
            why = str(failure).removeprefix(f"{self.label}: store_together: ")
            raise type(failure)(why) from None


class _ChainFolder(AttributeFolder):
    """A chain's folder, which refuses a write if the chain's chips are no longer `members`.

    Its files go by the chips' places in the chain, which a reload or a restart can change.
    """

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
    """One chip's folder. Its part, limits, order and references are read once, when first used."""

    # The chip's lines of the tree's `limits` file, which save reading a file for each channel.
    limits: Mapping[int, range] | None = None

    @cached_property
    def part(self) -> str:
        return self.read("name")

    @cached_property
    def names(self) -> list[str]:
        """The channels' labels, such as OUTA. VCOM is last, if the chip has one."""
        return list(PARTS[self.part].channel_labels)

    @cached_property
    def gamma_channels(self) -> int:
        """How many channels the chip has besides VCOM."""
        return sum(name != "VCOM" for name in self.names)

    @cached_property
    def allowed(self) -> list[range]:
        """For each channel, the codes that its limits allow."""
        if self.limits is None:
            texts = (self.read(f"out_voltage{n}_raw_available") for n in range(len(self.names)))
            ends = (text.strip("[]").split() for text in texts)
            return [range(int(low), int(high) + 1) for low, _, high in ends]
        every = range(PARTS[self.part].steps)
        return [self.limits.get(channel, every) for channel in range(len(self.names))]

    @cached_property
    def order(self) -> str | None:
        """The order that the gamma table must keep: "ascending", "descending" or None."""
        order = self.read("gamma_order")
        return None if order == "any" else order

    @cached_property
    def step_volts(self) -> float | None:
        """The volts of one code, or None if the chip's description has no references."""
        return float(self.read("scale")) / 1000 if self.has("scale") else None

    @cached_property
    def _offset(self) -> float:
        """What is added to a code before it is multiplied by `step_volts`."""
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
        if failing := re.search(rf"(?m)^{re.escape(self.label)} \S+ \S+ (failing: .*)", status):
            raise Failure(f"{self.label} is {failing[1]}")

    def _step(self) -> float:
        """`step_volts`, for a caller that cannot do without it."""
        if self.step_volts is None:
            raise BadInput(f"{self.label} has no reference voltages; add them to its description")
        return self.step_volts

    def volts(self, code: int) -> float:
        """The voltage that a code gives. Raises BadInput if the chip has no references."""
        return (code + self._offset) * self._step()

    def known_volts(self, code: int) -> float | None:
        """A code's voltage, rounded to a microvolt, or None if the chip has no references."""
        return None if self.step_volts is None else round(self.volts(code), 6)

    def nearest_code(self, volts: float) -> int:
        """The code that is nearest to a voltage, whether or not any channel allows it."""
        return math.floor(volts / self._step() - self._offset + 0.5)

    def clamp(self, channel: int, code: int) -> int:
        """The nearest code to `code` that a channel allows."""
        allowed = self.allowed[channel]
        return min(max(code, allowed[0]), allowed[-1])

    def span(self, channel: int) -> tuple[float, float]:
        """The lowest and highest volts that a channel allows."""
        allowed = self.allowed[channel]
        return self.volts(allowed[0]), self.volts(allowed[-1])

    def channel(self, name: str) -> int:
        """A channel's number, from a number as text, a label in any case, or a name like V1."""
        label = "VCOM" if is_vcom(name) else re.sub("[ _]", "", name[:20].upper())
        if label in self.names:
            return self.names.index(label)
        if (bare := _BARE_NUMBER.fullmatch(label)) and int(bare[1]) < len(self.names):
            return int(bare[1])
        last = self.gamma_channels
        tap = tap_number(name)
        if tap is not None and 1 <= tap <= last:
            return tap - 1
        vcom = ", VCOM" if "VCOM" in self.names else ""
        raise BadInput(
            f"{self.label} has no channel {quote(name)}; "
            f"use {self.names[0]} to {self.names[last - 1]}, "
            f"V1 to V{last}{vcom}, or 0 to {len(self.names) - 1}"
        )

    def numbering(self, names: Collection[str], as_taps: bool = False) -> str | None:
        """Check the bare numbers among some channels' names, which the user may count from 1.

        Bare numbers count from 0, so a run from 1 to the number of gamma channels raises BadInput.
        With `as_taps`, so does a shorter run from 1, since a panel may have fewer taps than the
        chip. Returns a note for the user if other bare numbers could mislead.
        """
        bare = {int(match[1]) for match in map(_BARE_NUMBER.fullmatch, names) if match}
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
        """What is known of the last store, under keys such as "TIME" and "SERIAL"."""
        lines = (line.partition("=") for line in self.read("eeprom_info").splitlines())
        return {key: value for key, is_key, value in lines if is_key}

    def notices(self) -> dict[str, str]:
        """The sentence of each of the chip's notices, by its key."""
        if not self.has("notices"):
            return recognised(Tree(self.mount).line(self.label).detail)
        lines = (line.partition(": ") for line in self.read("notices").splitlines())
        return {key: sentence for key, is_key, sentence in lines if is_key}

    def presets(self) -> list[str]:
        """The names of the chip's presets."""
        return [name for name in self.read("preset_available").split() if name != NO_PRESET]

    def preset_codes(self) -> dict[str, list[int]]:
        """Every channel's code in each of the chip's presets, by the preset's name."""
        lines = map(str.split, self.read("preset_codes").splitlines())
        return {name: list(map(int, codes)) for name, *codes in lines if codes}

    @property
    def is_locked(self) -> bool:
        return self.has("eeprom_lock") and self.read("eeprom_lock") == "1"

    def check_may_lock(self) -> None:
        """Raise unless this user may write `eeprom_lock`. Nothing is written."""
        try:
            os.close(os.open(self.path / "eeprom_lock", os.O_WRONLY))
        except OSError as error:
            raise self.explain("eeprom_lock", error) from None

    def store_if(
        self, codes: Sequence[int], names: Mapping[str, str], preset: str | None = None
    ) -> bool:
        """Store, or keep as a preset, if the chip holds just these codes. Returns whether it did.

        `names` are the unit's, by their keys in `eeprom_info`.
        """
        table = " ".join(map(str, codes))
        lines = _key_lines(names)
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
        """Whether the chip has a folder in the tree."""
        return self.state in ("attached", "failing")


class Tree:
    """The chips of the tree at `mount`. Making one raises a Failure if no daemon serves it.

    Every chip is reached through its label, since a daemon that restarts can renumber them.
    `by_label` is accepted for earlier callers, and changes nothing.
    """

    def __init__(self, mount: Path, by_label: bool = True) -> None:
        self.mount = mount
        self._devices: dict[str, Device] = {}
        # The lines of `status`, by label in lower case and by iio:deviceN. It is filled on demand.
        self._named: dict[str, list[StatusLine]] = {}
        connection = Connection.of(mount)
        try:
            os.statvfs(mount)
            os.stat(mount / "by-label")
        except OSError as error:
            if connection:
                raise connection.unreachable(error) from None
            why = {
                errno.ENOTCONN: "its daemon has died",
                errno.EACCES: "another user mounted it",
            }.get(error.errno or 0, "gammafs is not mounted there")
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

    def claims(self) -> dict[str, str]:
        """By label, the holder of each chip that is claimed."""
        try:
            lines = read(self.mount / "claims").splitlines()
        except OSError:
            return {}
        parts = (line.partition(": ") for line in lines)
        return {label: holder for label, _, holder in parts if holder}

    def claims_of_others(self, labels: Collection[str]) -> list[str]:
        """A sentence for each of these chips that another process is working on."""
        return [
            f"{label} is claimed by {holder}, so its codes may be a trial's"
            for label, holder in self.claims().items()
            if label in labels and not holder.endswith(f", process {os.getpid()}")
        ]

    def biases(self) -> dict[str, dict[int, int]]:
        """By label and channel, each bias that is not 0."""
        try:
            lines = read(self.mount / "biases").splitlines()
        except FileNotFoundError:  # A daemon before 0.5.0 has no biases.
            return {}
        biases: dict[str, dict[int, int]] = {}
        for label, channel, bias in (line.split() for line in lines if line != "none"):
            biases.setdefault(label, {})[int(channel)] = int(bias)
        return biases

    def biases_in_words(self, devices: Iterable[Device]) -> list[str]:
        """A sentence for each channel of these chips that has a bias."""
        biases = self.biases()
        return [
            f"{device.label} {device.names[channel]} has a bias of {bias:+} codes, "
            f"in out_voltage{channel}_calibbias"
            for device in devices
            for channel, bias in biases.get(device.label, {}).items()
        ]

    def notices(self, devices: Collection[Device]) -> dict[Device, dict[str, str]]:
        """Each of these chips' notices. On a large board, only those that have any are asked."""
        noted = {line.label for line in self.chips() if "; " in line.detail}
        return {device: device.notices() if device.label in noted else {} for device in devices}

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
        """A chip's line of `status`, by its label or as iio:deviceN.

        The label's case is ignored where that leaves one chip.
        """
        if name.lower() not in self._named:
            self._index()
        in_any_case = self._named.get(name.lower(), [])
        matches = [line for line in in_any_case if line.label == name] or in_any_case
        if len(matches) != 1:
            labels = [line.label for line in self.chips()]
            known = ", ".join(labels[:_MOST_NAMED])
            if len(labels) > _MOST_NAMED:
                known += ", ..."
            close = nearest_name(name, labels) if len(labels) > 1 else None
            hint = f"; did you mean {close}?" if close else ""
            raise BadInput(
                f"no chip is called {quote(name)}; the board has {known or 'none'}{hint}"
            )
        return matches[0]

    def is_chip(self, name: str) -> bool:
        """Whether a chip has this name, attached or not."""
        if not self._named:
            self._index()
        return name.lower() in self._named

    def device(self, name: str) -> Device:
        """A chip's folder, by a name as for `line`. Each chip has one `Device` in this tree."""
        if name in self._devices:
            return self._devices[name]
        # Try the chip's link first, since the cost of reading `status` grows with the board.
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
        """Each chain's folder, with its chips.

        With `holding`, only the chains that have more than one of those chips are returned.
        """
        labels = None if holding is None else {device.label for device in holding}
        if labels is not None and len(labels) < 2:
            return {}
        chains: dict[AttributeFolder, list[Device]] = {}
        for path in sorted((self.mount / "chains").iterdir()):
            chain = _ChainFolder(path)
            if labels is None or len(labels.intersection(chain.members)) > 1:
                chains[chain] = self.devices(chain.members)
        return chains
