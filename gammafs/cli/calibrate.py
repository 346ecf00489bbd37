"""Calibrate one unit: find the inversion, set VCOM, tune the gamma, and judge the panel.

A first unit needs a spec or --taps, and codes that give a picture. Keep what --json prints for it.
With that record as --like, a later unit may be blank, and takes about a fifth of the readings.

The unit is held to limits for its error, flicker, white, contrast, banding and DC. One that is not
given has a default, which for a later unit comes from the first.

The last line is PASS or FAIL. After FAIL comes "unit" if the unit is proved faulty, "bench" if the
bench is, and "undecided" if neither is. Either way, the starting codes are back and nothing is
stored.

Example:
  gammafs calibrate --spec panel.toml --serial SN0001 --store --log line.csv
  gammafs calibrate cluster --taps 0,32,64,128,192,224,255 --meter sim --json > first.json
  gammafs calibrate cluster --like first.json --meter sim --serial SN0042 --store --log line.csv
"""

import argparse
import sys
import traceback
from collections.abc import Callable

from gammafs.api.runs.base import Run
from gammafs.cli.shared import options, session
from gammafs.cli.shared.panel_options import (
    add_flicker,
    add_limits,
    add_room_light,
    add_taps,
    add_target,
    add_tolerance,
)
from gammafs.client.spec.model import COMMAND, TAPS
from gammafs.errors import Failure, Interrupted
from gammafs.records import CalibrationRecord, CheckEntry
from gammafs.text import one_line

# The options that go into an Order under their own names. The others go into the spec.
_ORDER = ("like", "serial", "store", "log", "balance", "report", "preset", "lock")
# The last line names no more greys than this for one check. The record has them all.
_MOST_GREYS_NAMED = 6


def add_unit(parser: argparse.ArgumentParser, like: str) -> None:
    """Add the arguments that `verify` has too. `like` is the help for --like."""
    add = parser.add_argument
    options.add_labels(parser)
    add("--like", metavar="RECORD", help=like)
    add("--serial", metavar="TEXT", help="the unit's serial number, for the record and the log")
    add("--station", metavar="TEXT", help="the bench's name, for the record and the log")
    add("--log", metavar="FILE", help="append a row to this CSV file, also for a failure")
    session.add_report(parser)
    session.add_arguments(parser)
    add_taps(parser)
    add_target(parser)
    add_room_light(parser)
    add_tolerance(parser)
    add_limits(parser)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add_unit(parser, "start from this first unit, and take its settings")
    add("--store", action="store_true", help="store the codes and serial, if the unit passes")
    add("--preset", metavar="NAME", help="keep the codes as this preset, if the unit passes")
    add("--lock", action="store_true", help="after the store, refuse every later one")
    add("--balance", action=argparse.BooleanOptionalAction, help="take the DC off every grey")
    add_flicker(parser, "auto")


def run(args: argparse.Namespace) -> int:
    unit = Run[CalibrationRecord]("calibrate", session.setup(args))
    from gammafs.api.runs.calibrate import Calibrating, Order

    order = Order(**{key: getattr(args, key) for key in _ORDER})
    return conclude(unit, Calibrating(unit, order, session.say).perform, args.json)


def conclude(unit: Run[CalibrationRecord], perform: Callable[[], None], as_json: bool) -> int:
    """Call `perform`, print the verdict, and return the exit status."""
    with unit.signals:
        try:
            perform()
        except (Failure, Interrupted, OSError):
            pass  # It is in the record.
        except Exception:
            session.say(traceback.format_exc().rstrip())
        session.end_progress()
        record = unit.record
        line = one_line(_last_line(record))
        lost = options.deliver(lambda: options.print_json(record) if as_json else print(line))
        if as_json or lost:
            print("; ".join(filter(None, [line, lost])), file=sys.stderr)
    if record["fault"] == "input":
        return 2
    return 1 if lost or not record["ok"] else 0


def _last_line(record: CalibrationRecord) -> str:
    """Return the verdict, with the reason for a failure or the main facts of a pass."""
    serial = f" {record['serial']}" if record["serial"] else ""
    simulated = " (simulated)" if record["simulated"] else ""
    if record["verdict"] != "PASS":
        fault = record["fault"] if record["proved"] else "undecided"
        return f"FAIL{serial}{simulated}: {fault}: {record['error']}"
    facts = [f"{record['rms_error']:.2f} grey levels RMS", *_flicker_facts(record)]
    if record["gamma_alone"] and record["command"] == "calibrate":
        facts.append("gamma alone")
    unchecked = [_named(check) for check in record["checks"] if check["result"] == "unchecked"]
    if len(unchecked) > 1:
        facts.append(f"not checked: {', '.join(unchecked[:-1])} and {unchecked[-1]}")
    elif unchecked:
        facts.append(f"not checked: {unchecked[0]}")
    facts.append(f"{len(record['readings'])} readings")
    if record["preset"]:
        facts.append(f"kept as preset {record['preset']}")
    if record["command"] == "verify":
        facts.append(f"the codes are {'' if record['stored'] else 'not '}the stored ones")
    elif record["stored"] and record["vcom_by"] == COMMAND:
        facts.append("stored, but the calibrator's store was not verified")
    else:
        facts.append("stored and verified" if record["stored"] else "not stored")
    if record["locked"]:
        facts.append("locked")
    if record["error"]:
        facts.append(record["error"])
    return f"PASS{serial}{simulated}: {', '.join(facts)}"


def _named(check: CheckEntry) -> str:
    """An unchecked check's name, with its greys if it was made at the others."""
    greys = check["unchecked_greys"]
    if not 0 < len(greys) <= _MOST_GREYS_NAMED:
        return check["name"]
    return f"{check['name']} at grey {'/'.join(map(str, greys))}"


def _flicker_facts(record: CalibrationRecord) -> list[str]:
    """Describe the flicker at VCOM's grey and at any worse one, and where VCOM was set."""
    flicker, vcom = record["flicker"], record["vcom"]
    if flicker is None:
        return []
    by_taps = record["vcom_by"] == TAPS
    text = f"flicker {flicker:.2f}%"
    if vcom and not by_taps:
        text += f" at VCOM {vcom['after']['code']}"
    read = {entry["grey"]: entry["flicker"] for entry in record["flickers"] if entry["flicker"]}
    if read:
        worst_grey = max(read, key=lambda grey: read[grey])
        if read[worst_grey] > flicker:
            text += f" and {read[worst_grey]:.3g}% at grey {worst_grey}"
    if vcom and by_taps:
        return [text, f"taps moved by {vcom['after']['code']:+} codes"]
    return [text]
