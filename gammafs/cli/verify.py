"""Judge one unit as it is, for an outgoing audit or a yearly check. No chip is written to.

It reads the greys closely, and the flicker, and holds them to the limits of `calibrate`. With
--like, the defaults come from that first unit. The checks that must move an output are listed as
not checked. The last line is PASS or FAIL, and the exit status is 1 for FAIL.

Example:
  gammafs verify --spec panel.toml --like first.json --serial SN0042 --log audit.csv
"""

import argparse

from gammafs.api.runs.base import Run
from gammafs.cli import calibrate
from gammafs.cli.shared import session
from gammafs.cli.shared.panel_options import add_grey
from gammafs.records import CalibrationRecord


def add_arguments(parser: argparse.ArgumentParser) -> None:
    calibrate.add_unit(parser, "take the settings and the default limits from this first unit")
    add_grey(parser)


def run(args: argparse.Namespace) -> int:
    unit = Run[CalibrationRecord]("verify", session.setup(args))
    from gammafs.api.runs.calibrate import Order
    from gammafs.api.runs.verify import Verifying

    order = Order(like=args.like, serial=args.serial, log=args.log, report=args.report)
    return calibrate.conclude(unit, Verifying(unit, order, session.say).perform, args.json)
