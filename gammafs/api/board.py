"""The chips of one mounted tree.

What profiles and stores need is imported where it is used. It would double the time that `list`,
`show` and `set` take to start.
"""

from __future__ import annotations

import os
import sys
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager
from pathlib import Path
from typing import TYPE_CHECKING

from gammafs import DEFAULT_MOUNT
from gammafs.api import presets, watching
from gammafs.api.arguments import File, Notify
from gammafs.api.chip import Channel, Chip
from gammafs.client.outputs import Outputs
from gammafs.client.signals import Signals
from gammafs.client.spec.file import read_spec
from gammafs.client.spec.model import Spec
from gammafs.client.tree import Device, Root, StatusLine, Tree
from gammafs.client.wiring import TapMap
from gammafs.errors import BadInput, Failure, Interrupted
from gammafs.records import ChipPresets, ChipSnapshot, HealthRecord, ProbeRecord, StoreRecord

if TYPE_CHECKING:
    from gammafs.api.profiles import Applied, Compared
    from gammafs.client.profiles.profile import Profile


def open_board(
    mount: File | None = None, *, notify: Notify | None = None, spec: File | None = None
) -> Board:
    """Open the board at `mount`, or else at $GAMMAFS_MOUNT or /run/gammafs.

    There is nothing to close.

    `notify` gets each note that a command would print. By default, the notes are logged as
    warnings. `spec` is the file that describes the panel. By default, it is $GAMMAFS_SPEC, if that
    is set.
    """
    if mount is None:
        mount = os.environ.get("GAMMAFS_MOUNT") or DEFAULT_MOUNT
    return Board(Tree(Path(mount).absolute()), notify, read_spec(spec))


class Board:
    """The gamma chips that one daemon serves. Get one from `open_board`.

    A method that takes labels works on every chip if it is given none, unless it says otherwise.

    The methods that read a profile take `device`, `columns` and `sheet`, as the commands take
    --device, --column and --sheet:

    - `device` is the chip, or the upper and the lower chip, for a table that names none.
    - `columns` gives columns' titles by what they hold, as in {"volts": "Typ"}.
    - `sheet` is the name of a workbook's sheet.
    """

    def __init__(self, tree: Tree, notify: Notify | None = None, spec: Spec | None = None) -> None:
        self.tree = tree
        self.notify: Notify = notify or _log
        self.spec = spec or Spec()
        self.spec.check().check_board(tree)

    def _taps_for(self, device: Device) -> TapMap:
        """The spec's names for a chip's outputs.

        A chip of another panel stays usable even while one of the spec's chips is not attached.
        """
        if self.spec.chips and device.label not in self._panel_labels():
            return self.known_taps()
        return self.spec.tap_map_on(self.tree, [device.label])

    def _panel_labels(self) -> list[str]:
        return [self.tree.line(name).label for name in self.spec.chips]

    def known_taps(self) -> TapMap:
        """Which outputs the spec's V1, V2 and so on are.

        The map is empty while one of the panel's chips is not attached.
        """
        try:
            return self.spec.tap_map_on(self.tree)
        except Failure:
            return TapMap()

    @property
    def simulated(self) -> bool:
        """Whether the chips are simulated."""
        return self.tree.simulated

    def status(self) -> list[StatusLine]:
        """The state of each chip in the config, attached or not, as `gammafs list` shows it."""
        return self.tree.status()

    def health(self, *labels: str, wait_s: float = 0.0, recall: bool = False) -> HealthRecord:
        """Whether the picture is right, under the key "ok", as `gammafs health --json` prints it.

        It waits up to `wait_s` for that. With `recall`, an ISL76534 whose EEPROM is unknown is
        recalled, which blanks it for some milliseconds, and then gets its codes back.
        """
        from gammafs.api.health import health

        return health(self.tree.mount, labels, wait_s, recall, self.notify)

    def chip(self, label: str) -> Chip:
        """The chip with this label. Raises a Failure if there is none, or it is not attached."""
        device = self.tree.device(label)
        return Chip(device, self._taps_for(device))

    def chips(self) -> list[Chip]:
        """Every chip in the config. Raises a Failure if one of them is not attached."""
        return [self.chip(device.label) for device in self.tree.devices([])]

    def snapshot(self, *labels: str) -> list[ChipSnapshot]:
        """The chips' states, codes and voltages, as `gammafs show --json` prints them."""
        chosen = [self.tree.device(name).label for name in labels]
        return watching.snapshot(self.tree, chosen, self.known_taps())

    def watch(self, *labels: str) -> Iterator[list[ChipSnapshot]]:
        """Yield a `snapshot` at once, and another whenever it has changed, without end."""
        chosen = [self.tree.device(name).label for name in labels]
        return watching.watch(self.tree.mount, chosen, self.known_taps())

    def restoring(self, *labels: str) -> Outputs:
        """A `with` block that puts the present codes back on any exception, whoever changed them.

        Without labels, it guards every chip that is in the tree now.
        """
        names = labels or [line.label for line in self.tree.chips() if line.in_tree]
        return Outputs(self.tree.devices(names), any_writer=True)

    def claim(
        self, *labels: str, channels: Sequence[Channel] = (), name: str | None = None
    ) -> AbstractContextManager[None]:
        """A `with` block that keeps other runs off these chips, and guards their present codes.

        The codes go back if an exception leaves the block, or if the process dies within it. Once
        the process stores one of the chips, all their codes of that moment are the guarded ones.
        `channels` are those to guard on each chip, by default all. Other programs are told `name`,
        by default the script's.
        """
        from gammafs.api.claiming import claiming

        named = [channels] if isinstance(channels, str | int) else channels
        numbers = {}
        for device in self.tree.devices(labels):
            chosen = [self._taps_for(device).channel(device, str(channel)) for channel in named]
            numbers[device] = chosen or list(range(len(device.names)))
        return claiming(name or os.path.basename(sys.argv[0]) or "python", numbers)

    def apply(
        self,
        profile: File,
        *,
        vcom: bool = False,
        move_spares: bool = False,
        dry_run: bool = False,
        device: str | Sequence[str] = (),
        columns: Mapping[str, str] | None = None,
        sheet: str | None = None,
    ) -> Applied:
        """Set all of a profile's channels, or none of them, and return what changed.

        The profile's VCOM rows are skipped without `vcom`. `move_spares` says that no tap is wired
        to the channels after the profile's last, so that they may move to keep the chip's order.
        With `dry_run`, everything is checked and nothing is written.
        """
        from gammafs.api import profiles

        loaded = profiles.load(self.tree, profile, vcom, _labels(device), columns, sheet, self.spec)
        if vcom and not any(setting.name == "VCOM" for setting in loaded.settings):
            self.notify("warning: the profile has no VCOM row, so VCOM keeps its code")
        return profiles.apply(self.tree, loaded, move_spares, dry_run, self.notify)

    def save(self, path: File, *labels: str, file_format: str | None = None) -> None:
        """Write the chips' present codes to a file, as a profile.

        `file_format` is "csv", "tsv", "xlsx" or "json". By default, the file's name decides.
        """
        from gammafs.api import profiles

        profiles.save(self.tree.devices(labels), os.fspath(path), file_format, self.notify)

    def diff(
        self,
        profile: File,
        other: File | None = None,
        *,
        vcom: bool = True,
        device: str | Sequence[str] = (),
        columns: Mapping[str, str] | None = None,
        sheet: str | None = None,
    ) -> Compared:
        """Compare a profile with another, or with the chips.

        In each difference, `profile` has the old code, and `other` or the chip has the new one.
        VCOM is left out if `vcom` is false.
        """
        from gammafs.api import profiles

        paths = [os.fspath(path) for path in (profile, other) if path is not None]
        labels = _labels(device)
        loaded = profiles.load_to_compare(self.tree, paths, vcom, labels, columns, sheet, self.spec)
        for path, loaded_profile in zip(paths, loaded, strict=True):
            for note in loaded_profile.notes:
                self.notify(f"{path}: {note}")
        return profiles.compare(loaded, [self.tree.device(label) for label in labels])

    def store(
        self,
        *labels: str,
        verify: bool = False,
        expect: Mapping[str, Sequence[int]] | None = None,
        profile: File | None = None,
        device: str | Sequence[str] = (),
        columns: Mapping[str, str] | None = None,
        sheet: str | None = None,
        signals: Signals | None = None,
        preset: str | None = None,
        serial: str | None = None,
        lock: bool = False,
    ) -> StoreRecord:
        """Make the present codes the power-on codes, and return what `store --json` prints.

        Raises NotStored unless every chip is known to be stored. Nothing is stored unless the chips
        hold the gamma codes of `profile`, and all the codes that `expect` lists for their labels.
        The chips in `expect` count as named.

        With `preset`, the codes are kept under that name, and the power-on codes are left alone.
        Without labels, that is then done on the spec's chips, if it names any.
        `serial` names the unit in `eeprom_info`, as the spec's name does its panel.
        With `lock`, the chips are locked once all of them are stored.

        Several chips are stored as one. After a signal, a store that has begun is finished, and
        StoreInterrupted is raised. A caller that passes its own `signals` finds them held
        afterwards, and gets the record as usual if the signal came too late to stop anything.
        """
        from gammafs.api import profiles
        from gammafs.api.storing import Store
        from gammafs.errors import NotStored, StoreInterrupted

        def read_profile() -> Profile | None:
            if profile is not None:
                return profiles.load(
                    self.tree, profile, False, _labels(device), columns, sheet, self.spec
                )
            if device or columns or sheet:
                raise BadInput("--device, --column and --sheet are for --profile")
            return None

        def panel_of(label: str) -> str | None:
            is_the_specs = not self.spec.chips or label in self._panel_labels()
            return self.spec.name if is_the_specs else None

        if preset is not None and not (labels or expect):
            labels = tuple(self.spec.chips)
        store = Store(self.tree, verify, self.notify, preset, serial, panel_of, lock)
        if signals:
            return store.run(labels, expect or {}, read_profile, signals)
        store_signals = Signals()

        def pass_on(record: StoreRecord) -> StoreRecord:
            try:
                store_signals.pass_on()
            except Interrupted as stop:
                raise StoreInterrupted(stop.number, record) from None
            return record

        try:
            with store_signals:
                record = store.run(labels, expect or {}, read_profile, store_signals)
        except NotStored as failure:
            pass_on(failure.record)
            raise
        return pass_on(record)

    def presets(self, *labels: str) -> list[ChipPresets]:
        """List these chips' presets, as `gammafs preset --json` prints them.

        Without labels, it lists the spec's chips, or else every chip that has any preset.
        """
        return presets.listing(self._preset_chips(labels))

    def preset(self, name: str, *labels: str) -> None:
        """Switch these chips to a preset, all or none.

        Without labels, it switches the spec's chips, or else every chip that has any preset.
        """
        presets.switch(self.tree, self._preset_chips(labels), name)

    def remove_preset(self, name: str, *labels: str) -> None:
        """Remove a preset from each of these chips that has it.

        Without labels, it is removed from the spec's chips, or else from every chip.
        """
        presets.remove(self.tree, self._preset_chips(labels), name)

    def _preset_chips(self, labels: Sequence[str]) -> list[Device]:
        return presets.panel_chips(self.tree, labels or self.spec.chips, self.notify)

    def probe(
        self,
        *labels: str,
        voltmeter: str | Callable[[str, str], float],
        panel_unplugged: bool = False,
        all_pins: bool = False,
        skip: Collection[str] = (),
        accuracy_percent: float = 0.5,
        settle_s: float | None = None,
        timeout_s: float | None = None,
    ) -> ProbeRecord:
        """Check the board's wiring with a voltmeter, and return what `probe --json` prints.

        Raises ProbeFailed unless every chip passes. The voltages that a probe sets can damage a
        panel, so `panel_unplugged` must be true.

        `voltmeter` is a text as for --voltmeter, or a function that takes a chip's label and a
        channel's, and returns volts. The other keywords are the command's options.
        """
        from gammafs.api.probe import probe

        return probe(
            self.tree.mount,
            *labels,
            voltmeter=voltmeter,
            panel_unplugged=panel_unplugged,
            all_pins=all_pins,
            skip=skip,
            accuracy_percent=accuracy_percent,
            settle_s=settle_s,
            timeout_s=timeout_s,
            spec=self.spec,
        )

    def resync(self, *labels: str) -> None:
        """Send chips their codes and settings again. If one fails, the others are still done."""
        tree = self.tree
        if not labels:
            Root(tree.mount).write("resync", 1)
        problems = []
        for label in dict.fromkeys([tree.line(name).label for name in labels]):
            try:
                tree.device(label).write("resync", 1)
            except Failure as failure:
                problems.append(str(failure))
        if problems:
            raise Failure("; ".join(problems))


def _log(note: str) -> None:
    import logging

    logging.getLogger("gammafs").warning(note)


def _labels(device: str | Sequence[str]) -> Sequence[str]:
    return [device] if isinstance(device, str) else device
