"""Make the present codes the power-on codes, and print a record of what was programmed.

The exit status is 0 only if every chip is known to be stored. After Ctrl-C, the store in progress
is finished, no other is begun, and the record says which were done.

Example:
  gammafs store --profile curve.csv --verify --json > unit-0042.json
"""

import argparse
import contextlib
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from datetime import UTC, datetime
from typing import Any

from gammafs.cli import options
from gammafs.client.change import Change, table_problem
from gammafs.client.profile import Setting, load_profile
from gammafs.client.signals import Interrupted, Signals
from gammafs.client.tree import Device, Tree
from gammafs.errors import BadInput, Failure, cause
from gammafs.notices import DEFAULT_LABEL

Record = dict[str, Any]

# An ISL76534 takes 0.43 s, so a large board stores several chips at a time.
_CHIPS_A_WORKER, _MOST_WORKERS = 16, 8


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("labels", nargs="*", metavar="LABEL", help="default: every chip")
    parser.add_argument(
        "--verify",
        action="store_true",
        help="recall and compare; an ISL76534's outputs blank for some milliseconds",
    )
    parser.add_argument(
        "--profile", metavar="FILE", help="store only if the gamma codes are this profile's"
    )
    options.add_profile_options(parser)
    options.add_mount(parser)
    options.add_json(parser)


def run(args: argparse.Namespace) -> int:
    record: Record = {
        "time": datetime.now(UTC).isoformat(timespec="seconds"),
        "simulated": None,
        "ok": False,
        "error": None,
        "profile_columns": None,
        "chips": [],
    }
    with Signals() as signals:
        try:
            tree = Tree(args.mount)
            record["simulated"] = tree.simulated
            chips = _check(tree, tree.devices(args.labels), args, record)
            if args.verify:
                options.notice("verifying by recall: outputs may blank for some milliseconds")
            signals.hold()
        except (Failure, Interrupted, OSError) as error:
            signals.hold()
            record["error"] = cause(error) if isinstance(error, OSError) else str(error)
            if args.json:
                options.print_json(record)
            options.notice(f"{record['error']}; nothing was stored")
            return 1 if isinstance(error, OSError) else error.exit_status
        _store_all(tree, chips, args.verify, signals)
        return _report(tree, record, args, signals.caught)


def _check(
    tree: Tree, devices: list[Device], args: argparse.Namespace, record: Record
) -> dict[Device, Record]:
    """Every chip's entry in the record, if all of them may be stored."""
    chips: dict[Device, Record] = {
        device: {
            "label": device.label,
            "part": device.part,
            "backend": device.read("eeprom_backend"),
            "codes": device.codes(),
            "profile_checked": False,
            "profile_channels": 0,
            # Whether the store is known to have happened. None if it failed, and may have in part.
            "programmed": False,
            "verified": False,
            "error": None,
        }
        for device in devices
    }
    record["chips"] = list(chips.values())
    labels = {device.label for device in devices}
    for line in tree.status():
        if line.state == "failing" and line.label in labels:
            raise Failure(f"{line.label} is failing: {line.detail}")
    if args.profile:
        record["profile_columns"] = _compare_with_profile(tree, chips, args)
    elif args.device or args.column or args.sheet:
        raise BadInput("--device, --column and --sheet are for --profile")
    for device, chip in chips.items():
        gamma = chip["codes"][: device.gamma_channels]
        if args.verify and device.powered_down:
            raise Failure(f"{device.label} is powered down, so it cannot recall")
        if args.profile and len(set(gamma)) == 1 and chip["profile_channels"] < len(gamma):
            raise Failure(
                f"{device.label} is still blank, with every gamma code at {gamma[0]}, and the "
                "profile does not cover it; set its codes, or name the chips to store"
            )
        if not any(gamma):
            options.notice(f"warning: every gamma code of {device.label} is 0, as from the factory")
        elif problem := table_problem(device, gamma):
            options.notice(f"warning: {device.label}: {problem}")
    return chips


def _compare_with_profile(tree: Tree, chips: dict[Device, Record], args: argparse.Namespace) -> Any:
    profile = load_profile(args.profile, tree, False, args.device, options.picks(args))
    for note in profile.notes:
        options.notice(note)
    settings = [setting for setting in profile.settings if setting.device in chips]
    if not settings:
        labels = ", ".join(device.label for device in chips)
        raise Failure(f"the profile has no gamma code for {labels}")
    for setting in settings:
        if (found := chips[setting.device]["codes"][setting.channel]) != setting.code:
            raise Failure(
                f"{setting.device.label} {setting.name} is {found}, "
                f"but the profile has {setting.code}"
            )
    for device, count in Counter(setting.device for setting in settings).items():
        chips[device].update(profile_checked=True, profile_channels=count)
    return profile.columns


def _store_all(tree: Tree, chips: dict[Device, Record], verify: bool, signals: Signals) -> None:
    def store(device: Device) -> None:
        chip = chips[device]
        try:
            if signals.caught:
                raise Failure(f"{device.label}: not stored: {signals.caught}")
            _store(tree, device, chip, verify)
        except (Failure, OSError) as failure:
            chip["error"] = str(failure)

    workers = min(_MOST_WORKERS, 1 + len(chips) // _CHIPS_A_WORKER)
    if workers == 1:
        for device in chips:
            store(device)
    else:
        with ThreadPoolExecutor(workers) as pool:
            list(pool.map(store, chips))


def _store(tree: Tree, device: Device, chip: Record, verify: bool) -> None:
    codes = chip["codes"]
    if device.codes() != codes:
        raise Failure(f"{device.label}: not stored: its codes changed after they were checked")
    chip["programmed"] = None
    device.write("eeprom_store", 1)
    if device.codes() != codes:
        raise Failure(f"{device.label}: its codes changed during the store")
    chip["programmed"] = True
    if verify:
        device.write("eeprom_recall", 1)
        _compare(tree, device, codes)
        chip["verified"] = True


def _compare(tree: Tree, device: Device, codes: list[int]) -> None:
    wrong = [
        f"{name} recalled {found}, not {code}"
        for name, code, found in zip(device.names, codes, device.codes(), strict=True)
        if found != code
    ]
    if wrong:
        # The unit fails either way, but its panel should not be left on wrong voltages.
        with contextlib.suppress(Failure):
            Change(tree, [Setting(device, n, code) for n, code in enumerate(codes)]).write()
        raise Failure(f"{device.label}: {'; '.join(wrong)}")


def _report(tree: Tree, record: Record, args: argparse.Namespace, stop: Interrupted | None) -> int:
    chips = record["chips"]
    record["ok"] = not any(chip["error"] for chip in chips)
    if stop and not record["ok"]:
        record["error"] = str(stop)
    if args.json:
        options.print_json(record)
    else:
        print(record["time"], *["(simulated chips)"] * record["simulated"])
        if args.profile:
            print(options.columns_used(record["profile_columns"]))
        for chip in chips:
            outcome = "FAILED" if chip["error"] else "verified" if chip["verified"] else "stored"
            print(f"{chip['label']} {chip['part']} {chip['backend']} {outcome}:", *chip["codes"])
            if args.profile and chip["profile_checked"]:
                print(f"  the profile checked {chip['profile_channels']} of its channels")
            elif args.profile:
                print("  NOT checked by the profile")
    for chip in chips:
        if chip["error"]:
            options.notice(chip["error"])
    stored = {chip["label"] for chip in chips if chip["programmed"]}
    with contextlib.suppress(OSError):
        for line in tree.chips():
            if line.label in stored and DEFAULT_LABEL in line.detail:
                options.notice(f"warning: {line.label} is {DEFAULT_LABEL}; give it one of its own")
    return 0 if record["ok"] else stop.exit_status if stop else 1
