"""Check a board's wiring with a voltmeter, before the panel is plugged in.

It sets telling voltages within the limits, with neighbouring outputs at most 1.5 V apart, and names
the pins to read. A few readings a chip find a reversed or miscounted chain, a wrong part, shifted
bits, a chip that does not follow, and wrong references. The codes are put back, but shorted outputs
are left level. The exit status is 1 unless every chip passes.

Example:
  gammafs probe --voltmeter manual
  gammafs probe upper lower --all --voltmeter command:./read-dmm --panel-unplugged --json
"""

import argparse
import sys

from gammafs.api.probe import probe
from gammafs.cli.shared import options
from gammafs.cli.shared.panel_options import add_waits, quantity
from gammafs.errors import BadInput, Failure
from gammafs.lab.probing.findings import Kind
from gammafs.lab.probing.voltmeters import FORMS
from gammafs.lab.programs import ask
from gammafs.records import ProbedChip, ProbeRecord, simulated_parts
from gammafs.text import one_line


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("labels", nargs="*", metavar="LABEL", help="the chips to check (default: all)")
    add(
        "--voltmeter",
        required=True,
        help=f"{FORMS}; CMD gets the chip's label and the channel's, and prints volts",
    )
    add("--all", action="store_true", help="read every pin, for stuck, shorted or swapped ones")
    add(
        "--panel-unplugged",
        action="store_true",
        help="confirm that no panel is connected, instead of being asked",
    )
    add(
        "--skip",
        action="append",
        default=[],
        metavar="PIN",
        help="do not read this pin, as in VCOM or upper:OUTR; repeatable",
    )
    add(
        "--accuracy",
        type=lambda text: quantity({"": 1}, 0, 5, "a percentage from 0 to 5")(text.rstrip("% ")),
        default=0.5,
        metavar="PERCENT",
        help="the most by which the voltmeter can be wrong (default: 0.5)",
    )
    add_waits(parser, "running CMD (default: 0.05)", "CMD")
    options.add_spec(parser)
    options.add_mount(parser)
    options.add_json(parser)


def run(args: argparse.Namespace) -> int:
    status = 0
    try:
        record = probe(
            args.mount,
            *args.labels,
            voltmeter=args.voltmeter,
            panel_unplugged=args.panel_unplugged or _confirm,
            all_pins=args.all,
            skip=args.skip,
            accuracy_percent=args.accuracy,
            spec=options.spec_of(args),
            warn=options.notice,
        )
    except (Failure, KeyboardInterrupt) as error:
        if not hasattr(error, "record"):
            raise
        record = error.record
        status = 2 if isinstance(error, BadInput) else 1
    if args.json:
        options.print_json(record)
    elif record["chips"]:
        _print_report(record)
    if status:
        sys.stdout.flush()
        options.notice(str(record["error"]))
    return status


def _confirm() -> bool:
    """Ask whether the panel is unplugged. Without a terminal or an answer, that is a no."""
    if not sys.stdin.isatty():
        return False
    try:
        answer = ask("These voltages can damage a panel. Is it unplugged? [y/N]")
    except Failure:
        return False
    return answer.lower() in ("y", "yes")


def _print_report(record: ProbeRecord) -> None:
    for chip in record["chips"]:
        print(f"{chip['label']} ({chip['part']}): {chip['result']}")
        findings = [finding for finding in record["findings"] if finding["chip"] == chip["label"]]
        for finding in findings:
            print(f"  {one_line(finding['text'])}")
        for advice in dict.fromkeys(line for finding in findings for line in finding["advice"]):
            print(f"    {advice}")
        blamed = any(finding["fault"] == Kind.WRONG_REFERENCES for finding in findings)
        if chip["config"] or (blamed and chip["measured"]):
            _print_references(chip)
    for warning in record["warnings"]:
        print(f"note: {warning}")
    simulated = simulated_parts(record)
    note = f" (simulated {' and '.join(simulated)})" if simulated else ""
    print(f"{len(record['readings'])} readings{note}; {record['rollback']}")


def _print_references(chip: ProbedChip) -> None:
    volts = dict(chip["measured"] or {})
    within = volts.pop("within")
    if chip["config"]:
        print(f"  # {chip['label']}, as measured, within {within:.2f} V")
        print(*(f"  {line}" for line in chip["config"]), sep="\n")
    else:
        listed = ", ".join(f"{key.upper()} {value:.2f} V" for key, value in volts.items())
        print(f"  measured: {listed}, within {within:.2f} V")
