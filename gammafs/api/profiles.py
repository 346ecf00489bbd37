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
    written: bool
    # Of the channels that the profile names, and of the spare ones.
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
    differences: list[Difference]
    # How many channels were compared.
    channels: int
    # For each profile, the title of each column that was used.
    columns: list[Mapping[str, str]]

    @property
    def same(self) -> bool:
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
    return load_profile(os.fspath(path), tree, vcom, labels, Picks(columns or {}, sheet), spec=spec)


def apply(
    tree: Tree, profile: Profile, move_spares: bool, dry_run: bool, notify: Notify
) -> Applied:
    present = {device: device.codes() for device in {s.device: None for s in profile.settings}}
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
        names = _runs(device, [move.channel for move in moves if move.device is device])
        verb = "would move" if dry_run else "moved"
        notify(f"{device.label}: {verb} spare {names} along with the taps, to keep the order")
    for label in asleep:
        notify(f"{label} is powered down; the codes show when it wakes")
    return Applied(not dry_run, changes, len(profile.settings), moved, skipped, profile.columns)


def _runs(device: Device, channels: Sequence[int]) -> str:
    """As in "OUTC, OUTH to OUTR"."""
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
        unconnected = {n for own, n in profile.unconnected if own is device} - taps.keys()
        gamma = unconnected.intersection(range(device.gamma_channels))
        taps |= spares.between_taps(device, taps, gamma, present[device])
    return tables


def _spare_moves(
    profile: Profile, present: Mapping[Device, Sequence[int]], vouched_for: bool
) -> list[Setting]:
    named = {(setting.device, setting.channel) for setting in profile.settings}
    moves = []
    for device, taps in _tables(profile, present).items():
        codes = spares.in_the_way(device, taps, present[device])
        if codes and not (vouched_for or spares.are_spare(device, taps, present[device])):
            table = [taps.get(n, code) for n, code in enumerate(present[device])]
            rest = _runs(device, range(max(taps) + 1, device.gamma_channels))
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
    """The codes that these chips would have, whether or not that keeps their order."""
    try:
        moves = _spare_moves(profile, present, vouched_for=False)
    except BadInput:
        moves = []
    codes = {device: list(own) for device, own in present.items()}
    for setting in (*profile.settings, *moves):
        if setting.device in codes:
            codes[setting.device][setting.channel] = setting.code
    return codes


def save(devices: Sequence[Device], path: str, file_format: str | None, notify: Notify) -> None:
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
    """`labels` are for those of the files that name no chips."""
    if paths.count("-") > 1:
        raise BadInput("only one profile can come from standard input")
    picks = Picks(columns or {}, sheet)
    return [
        load_profile(path, tree, vcom, labels, picks, labels_optional=True, spec=spec)
        for path in paths
    ]


def compare(profiles: Sequence[Profile], only: Sequence[Device]) -> Compared:
    """From the first profile to the second, or else to what the chips hold of its channels."""
    old, *others = (
        {(s.device, s.channel): s.code for s in profile.settings if not only or s.device in only}
        for profile in profiles
    )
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
