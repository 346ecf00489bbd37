"""Makes the present codes the power-on codes, with a record of what is known of each chip."""

import contextlib
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from datetime import UTC, datetime

from gammafs.api.presets import check_room
from gammafs.client.change import codes_problem
from gammafs.client.outputs import Outputs
from gammafs.client.profiles.profile import Profile
from gammafs.client.signals import Signals
from gammafs.client.tree import OLDER_DAEMON, Device, Refused, Root, Tree
from gammafs.errors import (
    BadInput,
    Failure,
    Interrupted,
    NotStored,
    Rollback,
    StoreInterrupted,
    cause,
)
from gammafs.notices import LOCKED, WORDS, Notice
from gammafs.records import StoredChip, StoreRecord
from gammafs.stored_format import unit_name_problem

# A chip that was just stored is warned of for these notices.
_AGAINST_A_STORE = (Notice.VOLATILE, Notice.NO_COPY, Notice.PRESETS_OTHER_UNIT)


@dataclass(frozen=True)
class OnlyWarnings:
    """A `notify` for a caller that wants a store's warnings as bare sentences, and no more."""

    warn: Callable[[str], None]

    def __call__(self, note: str) -> None:
        """Drop a note. The store gives its warnings to `warn` instead."""


def new_record() -> StoreRecord:
    """Return the record of a store that has not begun."""
    return {
        "time": datetime.now(UTC).isoformat(timespec="seconds"),
        "simulated": None,
        "ok": False,
        "error": None,
        "profile_columns": None,
        "serial": None,
        "preset": None,
        "locked": False,
        "chips": [],
    }


def refusal(
    error: Failure | Interrupted | OSError, record: StoreRecord
) -> NotStored | StoreInterrupted:
    """Note an error that came before any chip's store began, and return the exception to raise."""
    record["error"] = cause(error) if isinstance(error, OSError) else str(error)
    if isinstance(error, Interrupted):
        return StoreInterrupted(error.number, record)
    status = 1 if isinstance(error, OSError) else error.exit_status
    return NotStored(f"{record['error']}; nothing was stored", record, status)


def stripped(serial: str | None) -> str | None:
    """A serial number without the blanks that a scanner may send around it."""
    return serial.strip() if isinstance(serial, str) else serial


def check_serial(serial: str | None) -> None:
    """Refuse a serial number that cannot be stored with the codes."""
    if serial is not None and (problem := unit_name_problem(serial)):
        raise BadInput(f"--serial: {problem}")


def check_locks(devices: Sequence[Device], lock: bool) -> None:
    """Refuse a long run whose store, or whose `lock` after it, would be refused in the end."""
    for device in devices:
        if device.is_locked:
            raise BadInput(f"{device.label}: {LOCKED}")
        if lock:
            _check_may_lock(device)


def _check_may_lock(device: Device) -> None:
    try:
        device.check_may_lock()
    except Refused as refused:
        raise BadInput(f"--lock: {refused}") from None


class Store:
    """One store of some chips: all are checked before the first is programmed."""

    def __init__(
        self,
        tree: Tree,
        verify: bool,
        notify: Callable[[str], None],
        preset: str | None = None,
        serial: str | None = None,
        panel_of: Callable[[str], str | None] = lambda label: None,
        lock: bool = False,
    ) -> None:
        """With `preset`, the codes are kept under that name. `panel_of` names a chip's panel."""
        self._tree, serial = tree, stripped(serial)
        self._verify, self._lock = verify, lock
        self._notify = notify
        self._preset, self._serial, self._panel_of = preset, serial, panel_of
        self._record = new_record()
        self._record.update({"simulated": tree.simulated, "serial": serial, "preset": preset})
        # The serial number and the panel's name that each chip is stored with, by their keys.
        self._names: dict[Device, dict[str, str]] = {}
        # Each chip's entry in the record.
        self._chips: dict[Device, StoredChip] = {}

    def run(
        self,
        labels: Sequence[str],
        expect: Mapping[str, Sequence[int]],
        read_profile: Callable[[], Profile | None],
        signals: Signals,
    ) -> StoreRecord:
        """Check and store the chips of `labels` and `expect`, or else all, and return the record.

        Raises NotStored or StoreInterrupted unless every chip is known to be stored. `signals` are
        held from the end of the checks on.
        """
        try:
            try:
                check_serial(self._serial)
                self._read(self._tree.devices([*labels, *expect]))
                self._check_names()
                self._check_expected(expect)
                if profile := read_profile():
                    self._check_profile(profile)
                self._check_chips()
            finally:
                signals.hold()
        except (Failure, Interrupted, OSError) as error:
            raise refusal(error, self._record) from None
        root = Root(self._tree.mount)
        if len(self._chips) > 1 and root.has("store_together"):
            self._store_together(root)
        else:
            self._store_each(signals)
            self._withdraw_half_a_preset()
        self._verify_each()
        if self._lock and not any(chip["error"] for chip in self._chips.values()):
            self._lock_each()
        self._warn_of_notices()
        record = self._record
        errors = [chip["error"] for chip in record["chips"] if chip["error"]]
        if errors and signals.caught:
            record["error"] = str(signals.caught)
            raise StoreInterrupted(signals.caught.number, record)
        if errors:
            raise NotStored("; ".join(dict.fromkeys(errors)), record)
        record["ok"] = True
        return record

    def _warn(self, sentence: str) -> None:
        if isinstance(self._notify, OnlyWarnings):
            self._notify.warn(sentence)
        else:
            self._notify(f"warning: {sentence}")

    def _read(self, devices: Sequence[Device]) -> None:
        """Put the chips and their present codes in the record, and refuse one that is failing."""
        self._chips = {
            device: {
                "label": device.label,
                "part": device.part,
                "backend": device.read("eeprom_backend"),
                "codes": device.codes(),
                "profile_checked": False,
                "profile_channels": 0,
                "programmed": False,
                "verified": False,
                "error": None,
            }
            for device in devices
        }
        self._record["chips"] = list(self._chips.values())
        labels = {device.label for device in devices}
        for sentence in self._tree.claims_of_others(labels):
            self._warn(sentence)
        for line in self._tree.status():
            if line.state == "failing" and line.label in labels:
                raise Failure(f"{line.label} is failing: {line.detail}")
        for device, notices in self._tree.notices(devices).items():
            if Notice.PRESETS_WITHHELD in notices:
                self._warn(
                    f"{device.label}: {WORDS[Notice.OTHER_PANEL]}; if it is, storing other codes "
                    "than the earlier unit's sets that unit's presets aside"
                )

    def _check_names(self) -> None:
        """See that the preset has room, and that the daemon can keep the serial number."""
        if self._preset is not None:
            check_room(list(self._chips), self._preset)
        for device in self._chips:
            names = {"SERIAL": self._serial, "PANEL": self._panel_of(device.label)}
            self._names[device] = {key: name for key, name in names.items() if name}
            if self._names[device] and not device.has("eeprom_info"):
                if self._serial:
                    raise Failure(f"--serial: {OLDER_DAEMON}")
                self._names[device] = {}

    def _check_expected(self, expect: Mapping[str, Sequence[int]]) -> None:
        for label, codes in expect.items():
            device = self._tree.device(label)
            if len(codes) != len(device.names):
                raise BadInput(
                    f"{len(codes)} codes are expected of {label}, which has {len(device.names)}"
                )
            present = self._chips[device]["codes"]
            for name, held, code in zip(device.names, present, codes, strict=True):
                if held != code:
                    raise Failure(f"{device.label} {name} is {held}, but {code} is expected")

    def _check_profile(self, profile: Profile) -> None:
        """Refuse codes that are not the profile's, and a blank chip that it does not cover."""
        chips = self._chips
        for note in profile.notes:
            self._notify(note)
        settings = [setting for setting in profile.settings if setting.device in chips]
        if not settings:
            labels = ", ".join(device.label for device in chips)
            raise Failure(f"the profile has no gamma code for {labels}")
        for setting in settings:
            held = chips[setting.device]["codes"][setting.channel]
            if held != setting.code:
                raise Failure(
                    f"{setting.device.label} {setting.name} is {held}, "
                    f"but the profile has {setting.code}"
                )
        for device, count in Counter(setting.device for setting in settings).items():
            chips[device].update({"profile_checked": True, "profile_channels": count})
        self._record["profile_columns"] = dict(profile.columns)
        for device, chip in chips.items():
            gamma = chip["codes"][: device.gamma_channels]
            if len(set(gamma)) == 1 and chip["profile_channels"] < len(gamma):
                raise Failure(
                    f"{device.label} is still blank, with every gamma code at {gamma[0]}, and the "
                    "profile does not cover it; set its codes, or name the chips to store"
                )

    def _check_chips(self) -> None:
        """Refuse what could not be recalled or set again, and warn of codes that look wrong."""
        recalls = self._verify and self._preset is None
        for device, chip in self._chips.items():
            gamma = chip["codes"][: device.gamma_channels]
            if self._lock:
                _check_may_lock(device)
            if recalls and device.powered_down:
                raise Failure(f"{device.label} is powered down, so it cannot recall")
            problem = codes_problem(device, chip["codes"])
            if problem and self._preset is not None:
                raise Failure(f"{device.label}: {problem}, so no switch could set this preset")
            if len(set(gamma)) == 1:
                factory = ", as from the factory" if gamma[0] == 0 else ""
                self._warn(
                    f"every gamma code of {device.label} is {gamma[0]}{factory}; "
                    "a flat table gives no picture"
                )
            if problem and any(gamma):
                self._warn(f"{device.label}: {problem}")
        if recalls:
            self._notify("verifying by recall: outputs may blank for some milliseconds")

    def _store_together(self, root: Root) -> None:
        """Have the daemon store the chips as one. A failure is noted in every chip's entry."""
        chips = self._chips
        try:
            requests = {device: (chips[device]["codes"], self._names[device]) for device in chips}
            root.store_together(requests, self._preset)
        except Refused as refused:
            raise refusal(refused, self._record) from None
        except Failure as failure:
            for chip in chips.values():
                chip.update({"programmed": None, "error": str(failure)})
        else:
            for chip in chips.values():
                chip["programmed"] = True

    def _store_each(self, signals: Signals) -> None:
        """Store a lone chip, or an older daemon's chips in turn. After a signal, none is begun."""
        for device, chip in self._chips.items():
            with _noting_failure(chip):
                if signals.caught:
                    raise Failure(f"{device.label}: not stored: {signals.caught}")
                device.read("eeprom_backend")  # A chip that is gone is known not to be stored.
                if device.is_locked:
                    raise Failure(f"{device.label}: not stored: {LOCKED}")
                chip["programmed"] = None  # It stays unknown if the next line raises.
                chip["programmed"] = device.store_if(
                    chip["codes"], self._names[device], self._preset
                )
                if not chip["programmed"]:
                    raise Failure(
                        f"{device.label}: not stored: its codes changed after they were checked"
                    )

    def _verify_each(self) -> None:
        for device, chip in self._chips.items():
            if self._verify and not chip["error"]:
                with _noting_failure(chip):
                    if self._preset is None:
                        _verify_stored(device, chip["codes"])
                    else:
                        _verify_preset(device, self._preset)
                    chip["verified"] = True

    def _lock_each(self) -> None:
        for device, chip in self._chips.items():
            try:
                device.write("eeprom_lock", 1)
                if volatile := device.notices().get(Notice.VOLATILE):
                    raise Failure(volatile)
            except Failure as failure:
                chip["error"] = f"{device.label} is stored, but has no lock that lasts: {failure}"
        self._record["locked"] = not any(chip["error"] for chip in self._chips.values())

    def _withdraw_half_a_preset(self) -> None:
        """Remove the preset again, if only one chip of a pair has kept it.

        Or a later switch would give one chip the new codes, and the other the old. Only a daemon
        before 0.5.0 can leave that.
        """
        kept = [device for device, chip in self._chips.items() if chip["programmed"]]
        if self._preset is not None and (len(kept), len(self._chips)) == (1, 2):
            device = kept[0]
            outcome = "was removed"
            try:
                device.write("preset_remove", self._preset)
            except Failure:
                outcome = "must not be used"
            self._chips[device]["error"] = (
                f"{device.label}: its preset {self._preset} {outcome}, since the other chip has "
                "no matching half"
            )

    def _warn_of_notices(self) -> None:
        """Pass on what the daemon's status says against the chips that were just stored."""
        stored = [device for device, chip in self._chips.items() if chip["programmed"]]
        with contextlib.suppress(Failure, OSError):
            for device, notices in self._tree.notices(stored).items():
                if sentence := notices.get(Notice.DEFAULT_LABEL):
                    self._warn(f"{device.label} is {sentence}; give it a label of its own")
                for key in _AGAINST_A_STORE:
                    if key in notices:
                        self._warn(f"{device.label}: {notices[key]}")
                if self._serial and Notice.NO_COPY in notices:
                    self._warn(f"{device.label} has not kept the serial number {self._serial}")


@contextlib.contextmanager
def _noting_failure(chip: StoredChip) -> Iterator[None]:
    """Note a failure of this block in a chip's entry, and carry on."""
    try:
        yield
    except (Failure, OSError) as failure:
        chip["error"] = str(failure)


def _verify_preset(device: Device, name: str) -> None:
    """Raise unless a preset has the present codes, and lasts. The daemon has read its file back."""
    if device.read("preset").lower() != name.lower():
        raise Failure(f"{device.label}: kept, but not verified: its codes are not the preset's")
    if volatile := device.notices().get(Notice.VOLATILE):
        raise Failure(f"{device.label}: its preset {name} will not last: {volatile}")


def _verify_stored(device: Device, codes: list[int]) -> None:
    """Raise unless a recall brings back these codes, and a power cycle will too."""
    if device.codes() != codes:
        raise Failure(
            f"{device.label}: stored, but not verified: its codes have changed since, "
            "and a recall would undo that"
        )
    device.write("eeprom_recall", 1)
    _compare_recalled(device, codes)
    # The file of stored codes may be a link out of a folder in RAM, and then it does last.
    volatile = device.notices().get(Notice.VOLATILE)
    if (
        volatile
        and device.read("eeprom_backend") == "host"
        and device.read("eeprom_state") == "blank"
    ):
        raise Failure(f"{device.label}: its codes will not last: {volatile}")


def _compare_recalled(device: Device, codes: list[int]) -> None:
    """Raise unless a recall has brought back these codes."""
    wrong = [
        f"{name} recalled {recalled}, not {code}"
        for name, code, recalled in zip(device.names, codes, device.codes(), strict=True)
        if recalled != code
    ]
    if wrong:
        # The unit fails either way, but its panel should not be left on wrong voltages.
        if problem := Outputs([device], found={device: codes}, any_writer=True).restore():
            wrong.append(f"{Rollback.FAILED}: {problem}")
        raise Failure(f"{device.label}: {'; '.join(wrong)}")
