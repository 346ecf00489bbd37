"""Make the present codes the power-on codes, and print a record of what was programmed.

The exit status is 0 only if every chip is known to be stored.

Example:
  gammafs store --profile curve.csv --verify --json > unit-0042.json
"""

import argparse
import contextlib
from datetime import UTC, datetime
from typing import Any

from gammafs.cli import options
from gammafs.client.change import Change, table_problem
from gammafs.client.profile import Setting, read_profile
from gammafs.client.tree import Device, Tree
from gammafs.errors import Failure
from gammafs.notices import DEFAULT_LABEL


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
    options.add_mount(parser)
    options.add_json(parser)


def run(args: argparse.Namespace) -> int:
    record: dict[str, Any] = {
        "time": datetime.now(UTC).isoformat(timespec="seconds"),
        "simulated": None,
        "ok": False,
        "error": None,
        "chips": [],
    }
    try:
        tree = Tree(args.mount)
        record["simulated"] = tree.simulated
        devices = tree.devices(args.labels)
        _check(tree, devices, args)
    except Failure as failure:
        if args.json:
            options.print_json({**record, "error": str(failure)})
        raise type(failure)(f"{failure}; nothing was stored") from None
    if args.verify:
        options.notice("verifying by recall: outputs may blank for some milliseconds")
    chips = record["chips"] = [_store(tree, device, args.verify) for device in devices]
    record["ok"] = not any(chip["error"] for chip in chips)
    if args.json:
        options.print_json(record)
    else:
        print(record["time"], *["(simulated chips)"] * tree.simulated)
        for chip in chips:
            outcome = "FAILED" if chip["error"] else "verified" if chip["verified"] else "stored"
            print(f"{chip['label']} {chip['part']} {chip['backend']} {outcome}:", *chip["codes"])
    for chip in chips:
        if chip["error"]:
            options.notice(chip["error"])
    stored = {chip["label"] for chip in chips}
    for line in tree.chips():
        if line.label in stored and DEFAULT_LABEL in line.detail:
            options.notice(f"warning: {line.label} is {DEFAULT_LABEL}; give it a label of its own")
    return 0 if record["ok"] else 1


def _check(tree: Tree, devices: list[Device], args: argparse.Namespace) -> None:
    for line in tree.status():
        if line.state == "failing" and tree.device(line.label) in devices:
            raise Failure(f"{line.label} is failing: {line.detail}")
    settings = read_profile(args.profile, tree, vcom=False)[0] if args.profile else []
    codes = {device: device.codes() for device in devices}
    settings = [setting for setting in settings if setting.device in codes]
    if args.profile and not settings:
        labels = ", ".join(device.label for device in devices)
        raise Failure(f"the profile has no gamma code for {labels}")
    for setting in settings:
        if (found := codes[setting.device][setting.channel]) != setting.code:
            raise Failure(
                f"{setting.device.label} {setting.name} is {found}, "
                f"but the profile has {setting.code}"
            )
    for device, present in codes.items():
        if args.verify and device.powered_down:
            raise Failure(f"{device.label} is powered down, so it cannot recall")
        if not any(present[: device.gamma_channels]):
            options.notice(f"warning: every gamma code of {device.label} is 0, as from the factory")
        elif problem := table_problem(device, present):
            options.notice(f"warning: {device.label}: {problem}")


def _store(tree: Tree, device: Device, verify: bool) -> dict[str, Any]:
    chip: dict[str, Any] = {
        "label": device.label,
        "part": device.part,
        "backend": device.read("eeprom_backend"),
        "codes": [],
        "verified": False,
        "error": None,
    }
    try:
        codes = chip["codes"] = device.codes()
        device.write("eeprom_store", 1)
        if device.codes() != codes:
            raise Failure(f"{device.label}: its codes changed during the store")
        if verify:
            device.write("eeprom_recall", 1)
            _compare(tree, device, codes)
            chip["verified"] = True
    except Failure as failure:
        chip["error"] = str(failure)
    return chip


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
