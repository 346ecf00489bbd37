"""Set VCOM for the least flicker, by measuring. Nothing is stored.

The minimum is proved: flicker must rise on both sides of it. If it does not, or on any error, the
old code is put back, and the exit status is 1.

Example:
  gammafs vcom cluster --meter ca410:/dev/ttyACM0 --show fb --inversion column
"""

import argparse

from gammafs.cli import session
from gammafs.cli.panel_options import add_bits, volts
from gammafs.errors import BadInput, Failure
from gammafs.lab.screens import INVERSIONS

# Fewer codes than this cannot show flicker rising on both sides of a minimum.
_LEAST_CODES = 9


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("label", metavar="LABEL", help="the chip that makes VCOM")
    session.add_arguments(parser)
    add(
        "--reach",
        type=volts,
        default=1.0,
        metavar="VOLTS",
        help="either side of the present VCOM (default: 1)",
    )
    add(
        "--inversion",
        type=str.lower,
        choices=list(INVERSIONS),
        default="dot",
        help="the panel's, which decides the pattern (default: dot)",
    )
    add("--grey", "--gray", type=int, metavar="N", help="of the pattern (default: 127 of 255)")
    add_bits(parser)


def run(args: argparse.Namespace) -> int:
    return session.Session(args).run(_search)


def _search(run: session.Session) -> None:
    from gammafs.lab.flicker import MOST_READINGS, find_minimum

    args, device = run.args, run.tree().device(run.args.label)
    white = (1 << args.bits) - 1
    grey = white // 2 if args.grey is None else args.grey
    if not 0 < grey <= white:
        raise BadInput(f"--grey: give 1 to {white}")
    if "VCOM" not in device.names:
        raise BadInput(f"{device.label} is an {device.part}, which has no VCOM output")
    outputs = run.take([device])
    vcom = device, device.gamma_channels
    start, allowed = outputs.start[vcom], device.allowed[device.gamma_channels]
    codes = int(args.reach / (device.volts(1) - device.volts(0)) + 1e-9)
    reach = range(max(allowed[0], start - codes), min(allowed[-1], start + codes) + 1)
    if start not in allowed:
        raise Failure(f"{device.label} VCOM is at {start}, outside its limits; set it first")
    if len(reach) < _LEAST_CODES:
        raise BadInput(f"--reach and the limits must leave VCOM at least {_LEAST_CODES} codes")
    outputs.check_picture()
    run.record.update(inversion=args.inversion, grey=grey, reach=[reach[0], reach[-1]])

    station = run.open(vcom=device)
    station.stage, station.planned = "searching", MOST_READINGS

    def read(code: int) -> float:
        outputs.set({vcom: code})
        return station.flicker(grey, args.inversion, code)

    before = read(start)
    found = find_minimum(read, reach, spent=1)
    outputs.check_held()
    states = {"before": (start, before), "after": (found.code, found.flicker)}
    for name, (code, flicker) in {
        **states,
        "below": found.sides[0],
        "above": found.sides[1],
    }.items():
        run.record[name] = {"code": code, "volts": device.known_volts(code), "flicker": flicker}
        run.lines.append(
            f"{name}: VCOM {code} ({device.volts(code):.3f} V), flicker {flicker:.2f}%"
        )
    run.lines.append(
        "passed, since flicker rises on both sides: the new code is set, and not yet stored"
    )
