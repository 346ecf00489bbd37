"""Move outputs with the arrow keys, as in a service menu, and judge by eye. Nothing is stored.

Up and Down choose. Left and Right move by one code, and < and > by ten. Space flips between the old
codes and the new, and s saves a profile. Enter keeps the codes that are showing. Esc, Ctrl-C, a
signal or the loss of the terminal puts the old ones back, and the exit status is 1.

With --taps, a tap's two polarities move together about their middle. With --show, the panel has the
pattern that suits the selection: v chooses VCOM, i steps through its inversions, p through the
other patterns, and h hides the pattern, which covers the menu if the panel is your console.

Example:
  gammafs trim cluster
  gammafs trim upper lower --taps 0,32,64,128,192,224,255 --normally white --show fb
  gammafs trim upper lower --taps 0,32,64,128,192,224,255 --vcom taps --show fb
"""

import argparse
from collections.abc import Sequence

from gammafs.cli.shared import options
from gammafs.cli.shared.eye_options import add_screen, flicker_pattern, screen_of
from gammafs.cli.shared.panel_options import add_bits, add_normally, add_taps, add_vcom, check_taps
from gammafs.client.custody import Custody
from gammafs.client.files import check_writable, format_of
from gammafs.client.outputs import Codes, Outputs, name_of
from gammafs.client.profiles.profile import encode_profile
from gammafs.client.spec.model import TAPS, Spec
from gammafs.client.tree import Device, Tree
from gammafs.errors import BadInput, Failure
from gammafs.lab.trim.board_vcom import CalibratorTrim, TapsTrim
from gammafs.lab.trim.menu import Menu
from gammafs.lab.trim.moves import Trim
from gammafs.lab.vcom.calibrator import Calibrator
from gammafs.records import TrimRecord


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    options.add_labels(parser)
    add_taps(parser)
    add_normally(
        parser, "which tap has which grey: white for a TN panel (default), black for VA and IPS"
    )
    add_screen(parser, required=False, grey_of="VCOM's flicker pattern")
    add_vcom(parser)
    add_bits(parser)
    add(
        "-o",
        "--output",
        metavar="FILE",
        help="the profile that s and Enter write (default: s writes trim-1.csv, trim-2.csv, ...)",
    )
    options.add_spec(parser)
    options.add_mount(parser)
    options.add_json(parser)


def run(args: argparse.Namespace) -> int:
    # Not at the top: the man pages are made where there may be no curses.
    from gammafs.lab.trim.sitting import sit
    from gammafs.lab.trim.terminal import check_terminal

    tree = Tree(args.mount)
    custody = Custody[TrimRecord]("trim")
    custody.record["simulated"] = tree.simulated
    try:
        menu = _menu(args, tree, custody)
        check_terminal()
        problems = sit(menu, _title(args, menu, tree.simulated), custody)
    finally:
        custody.release()
    if menu.kept and args.output:
        try:
            menu.save()
        except Failure as failure:
            problems.append(f"the codes are kept, but not saved: {failure}")
    _report(args, menu, problems, custody.record)
    return 1 if problems else 0


def _menu(args: argparse.Namespace, tree: Tree, custody: Custody[TrimRecord]) -> Menu:
    """Claim the chips, check the options against them, and build the menu."""
    spec = options.spec_of(args, args.labels)
    devices = spec.devices(tree)
    custody.claim(devices)
    spec.tap_map(devices)
    if spec.taps:
        check_taps(args, devices)
    elif args.channels or args.normally:
        raise BadInput("--channels and --normally describe the taps; give --taps too")
    if args.output:
        _check_output(args.output)
    flicker = flicker_pattern(args)
    chips = "+".join(device.label for device in devices)
    screen = screen_of(args, {"chips": chips}) if spec.show else None
    return Menu(_trim(spec, devices), screen, flicker, args.output)


def _trim(spec: Spec, devices: Sequence[Device]) -> Trim:
    """Return the kind of Trim that suits what moves the panel's VCOM."""
    panel = Outputs(devices), spec.taps, spec.channels, spec.normally != "black"
    if spec.vcom_by(devices) == TAPS:
        spec.require("taps")
        return TapsTrim(*panel, spec.vcom_reach(devices))
    if spec.has_calibrator:
        with spec.blaming("vcom"):
            return CalibratorTrim(*panel, Calibrator(spec.vcom, spec.reach, spec.timeout))
    return Trim(*panel)


def _check_output(path: str) -> None:
    """Refuse a profile that could not be written, before the user's work rather than after it."""
    if path == "-":
        raise BadInput("-o: give a file; 'gammafs save' prints a profile")
    encode_profile([], format_of(path))
    check_writable(path)


def _title(args: argparse.Namespace, menu: Menu, simulated: bool) -> str:
    title = " + ".join(device.label for device in menu.trim.outputs.devices)
    if simulated:
        title += " (simulated)"
    if (spec := options.spec_of(args)).taps:
        title += f", normally {spec.normally or 'white (assumed)'}"
    return title


def _report(args: argparse.Namespace, menu: Menu, problems: list[str], record: TrimRecord) -> None:
    outputs = menu.trim.outputs
    warnings = [menu.screen.warning] if menu.screen and menu.screen.warning else []
    if args.json:
        record["ok"] = not problems
        record["error"] = "; ".join(problems) or None
        record["warnings"] = warnings
        record["saved"] = menu.saved
        if vcom := menu.trim.board_vcom:
            record["vcom_by"] = vcom.by
            record["vcom"] = {"before": {"code": vcom.start}, "after": {"code": vcom.code}}
        options.print_json(record)
    elif menu.kept:
        _print_kept(menu.trim)
    for warning in warnings:
        options.notice(f"warning: {warning}")
    for path in menu.saved:
        options.notice(f"saved {path}")
    if problems:
        options.notice("; ".join(problems))
    changed = menu.trim.changed
    undone = {output: code for output, code in changed.items() if code != outputs.now[output]}
    if undone:
        options.notice(f"to have the new codes after all: {_set_commands(outputs, undone)}")


def _print_kept(trim: Trim) -> None:
    outputs, rows = trim.outputs, []
    for output, code in outputs.now.items():
        if code != outputs.start[output]:
            volts = output[0].known_volts(code)
            in_volts = "" if volts is None else f"{volts:.3f} V"
            rows.append([name_of(output), outputs.start[output], "->", code, in_volts])
    part = trim.calibrator if isinstance(trim, CalibratorTrim) else None
    if part and part.code != part.start:
        rows.append(
            ["VCOM", part.start, "->", part.code, f"to store it, run: {part.command} store"]
        )
    options.print_table(rows)
    print("These codes are set, and not yet stored." if rows else "No code has changed.")


def _set_commands(outputs: Outputs, codes: Codes) -> str:
    """Return the `gammafs set` commands that would set these codes."""
    commands = []
    for device in outputs.devices:
        settings = [f"{d.names[n]}={code}" for (d, n), code in codes.items() if d is device]
        if settings:
            commands.append(f"gammafs set {device.label} {' '.join(settings)}")
    return "; ".join(commands)
