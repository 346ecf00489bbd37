"""Applies, saves and compares profiles."""

import os
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from gammafs.api.arguments import File, Notify
from gammafs.api.chip import Difference
from gammafs.client.change import Change, codes_problem, table_problem
from gammafs.client.files import format_of, write_output
from gammafs.client.outputs import Output
from gammafs.client.profiles import spares
from gammafs.client.profiles.profile import Profile, Setting, encode_profile, load_profile
from gammafs.client.sheets.sheet import Picks
from gammafs.client.spec.model import Spec
from gammafs.client.tree import Device, Tree
from gammafs.errors import BadInput


@dataclass(frozen=True)
class Applied:
    """What `Board.apply` did, or would do."""

    # False after a dry run.
    written: bool
    # Each code that changes, on a channel that the profile names or on a spare one.
    changes: list[Difference]
    # How many channels the profile names.
    channels: int
    # Those of `changes` that were made only to keep a chip's order.
    spares: list[Difference]
    # The chips whose VCOM rows were skipped.
    skipped_vcom: list[str]
    # The title of each column that was used.
    columns: Mapping[str, str]


@dataclass(frozen=True)
class Compared:
    """What `Board.diff` found."""

    differences: list[Difference]
    # How many channels were compared.
    channels: int
    # For each profile, the title of each column that was used.
    columns: list[Mapping[str, str]]

    @property
    def same(self) -> bool:
        """Whether no channel differs."""
        return not self.differences


def load(
    tree: Tree,
    path: File,
    vcom: bool,
    labels: Sequence[str],
    columns: Mapping[str, str] | None,
    sheet: str | None,
    spec: Spec | None = None,
) -> Profile:
    """Call `load_profile` with a path, columns and a sheet as the library takes them."""
    return load_profile(os.fspath(path), tree, vcom, labels, Picks(columns or {}, sheet), spec=spec)


def apply(
    tree: Tree, profile: Profile, move_spares: bool, dry_run: bool, notify: Notify
) -> Applied:
    """Do the work of `Board.apply` for a profile that has been loaded."""
    devices = dict.fromkeys(setting.device for setting in profile.settings)
    present = {device: device.codes() for device in devices}
    moves = _spare_moves(profile, present, move_spares)
    change = Change(tree, [*profile.settings, *moves], present)
    for note in profile.notes:
        notify(note)
    skipped = [device.label for device in profile.skipped]
    if skipped and not profile.has_foreign_vcom:
        notify(f"skipped VCOM of {', '.join(skipped)}; give --vcom to set it")

    def difference(new: Setting) -> Difference:
        return Difference.of(
            new.device, new.channel, change.before[new.device][new.channel], new.code
        )

    changes = [difference(new) for _, new in change.differences()]
    moved = [difference(move) for move in moves]
    asleep = [] if dry_run else [device.label for device in change.after if device.powered_down]
    if not dry_run:
        change.write()
    for device in dict.fromkeys(move.device for move in moves):
        names = _names_in_runs(device, [move.channel for move in moves if move.device is device])
        verb = "would move" if dry_run else "moved"
        notify(f"{device.label}: {verb} spare {names} along with the taps, to keep the order")
    for label in asleep:
        notify(f"{label} is powered down; the codes show when it wakes")
    return Applied(not dry_run, changes, len(profile.settings), moved, skipped, profile.columns)


def _names_in_runs(device: Device, channels: Sequence[int]) -> str:
    """Some channels' labels for a message, as in "OUTC, OUTH to OUTR"."""
    firsts = [device.names[n] for n in channels if n - 1 not in channels]
    lasts = [device.names[n] for n in channels if n + 1 not in channels]
    runs = zip(firsts, lasts, strict=True)
    return ", ".join(first if first == last else f"{first} to {last}" for first, last in runs)


def _tables(
    profile: Profile, present: Mapping[Device, Sequence[int]]
) -> dict[Device, dict[int, int]]:
    """These chips' gamma codes by channel, with codes for those that are marked not connected."""
    tables: dict[Device, dict[int, int]] = defaultdict(dict)
    for setting in profile.settings:
        if setting.device in present and setting.channel < setting.device.gamma_channels:
            tables[setting.device][setting.channel] = setting.code
    for device, taps in tables.items():
        unconnected = {n for chip, n in profile.unconnected if chip is device} - taps.keys()
        gamma = unconnected.intersection(range(device.gamma_channels))
        taps |= spares.between_taps(device, taps, gamma, present[device])
    return tables


def _spare_moves(
    profile: Profile, present: Mapping[Device, Sequence[int]], vouched_for: bool
) -> list[Setting]:
    """The settings that channels outside the profile need, so that each chip keeps its order.

    Raises BadInput if a channel that is in the way may feed a tap, unless the user has
    `vouched_for` it as spare.
    """
    named = {(setting.device, setting.channel) for setting in profile.settings}
    moves = []
    for device, taps in _tables(profile, present).items():
        codes = spares.in_the_way(device, taps, present[device])
        if codes and not (vouched_for or spares.are_spare(device, taps, present[device])):
            table = [taps.get(n, code) for n, code in enumerate(present[device])]
            rest = _names_in_runs(device, range(max(taps) + 1, device.gamma_channels))
            raise BadInput(
                f"{device.label}: {table_problem(device, table)}; add {rest} to the profile, or "
                "give --move-spares if no tap is wired there; nothing was written"
            )
        moves += [
            Setting(device, channel, code)
            for channel, code in sorted((taps | codes).items())
            if (device, channel) not in named and code != present[device][channel]
        ]
    return moves


def as_if_applied(
    profile: Profile, present: Mapping[Device, Sequence[int]]
) -> dict[Device, list[int]]:
    """The codes that these chips would have after `apply`, even if that breaks their order."""
    try:
        moves = _spare_moves(profile, present, vouched_for=False)
    except BadInput:
        moves = []
    codes = {device: list(held) for device, held in present.items()}
    for setting in (*profile.settings, *moves):
        if setting.device in codes:
            codes[setting.device][setting.channel] = setting.code
    return codes


def save(devices: Sequence[Device], path: str, file_format: str | None, notify: Notify) -> None:
    """Write these chips' codes as a profile, and warn of any that `apply` would refuse."""
    file_format = file_format or format_of(path)
    if file_format not in ("csv", "tsv", "xlsx", "json"):
        raise BadInput(f"gammafs writes csv, tsv, xlsx and json, not {file_format}")
    settings = []
    for device in devices:
        codes = device.codes()
        settings += [Setting(device, channel, code) for channel, code in enumerate(codes)]
        if problem := codes_problem(device, codes):
            notify(f"warning: apply will refuse this as it is: {device.label}: {problem}")
    write_output(path, encode_profile(settings, file_format))


def load_to_compare(
    tree: Tree,
    paths: Sequence[str],
    vcom: bool,
    labels: Sequence[str],
    columns: Mapping[str, str] | None,
    sheet: str | None,
    spec: Spec | None = None,
) -> list[Profile]:
    """Load the profiles of a comparison. `labels` are for those files that name no chips."""
    if paths.count("-") > 1:
        raise BadInput("only one profile can come from standard input")
    picks = Picks(columns or {}, sheet)
    return [
        load_profile(path, tree, vcom, labels, picks, labels_optional=True, spec=spec)
        for path in paths
    ]


def compare(profiles: Sequence[Profile], only: Sequence[Device]) -> Compared:
    """Compare the first profile with the second, or else with what the chips hold of its channels.

    The first profile has the old codes. If `only` has any chips, the others are left out.
    """

    def codes_of(profile: Profile) -> dict[Output, int]:
        return {
            (setting.device, setting.channel): setting.code
            for setting in profile.settings
            if not only or setting.device in only
        }

    old, *others = map(codes_of, profiles)
    if others:
        (new,) = others
    else:
        held = {device: device.codes() for device in {device for device, _ in old}}
        new = {(device, channel): held[device][channel] for device, channel in old}
    outputs: list[Output] = list(old | new)
    if not outputs:
        raise BadInput(
            "there is nothing to compare: every row is for another chip, or a skipped VCOM"
        )
    differences = [
        Difference.of(*output, old.get(output), new.get(output))
        for output in outputs
        if old.get(output) != new.get(output)
    ]
    return Compared(differences, len(outputs), [profile.columns for profile in profiles])
