"""Make the present codes the power-on codes, and print a record of what was programmed.

The exit status is 0 only if every chip is known to be stored. Several chips are stored as one, and
Ctrl-C does not stop a store that has begun.

Example:
  gammafs store --profile curve.csv --verify --json > unit-0042.json
  gammafs store cluster --preset night
"""

import argparse

from gammafs.api.storing import new_record, refusal
from gammafs.cli.shared import options
from gammafs.client.signals import Signals
from gammafs.errors import Failure, Interrupted, NotStored, StoreInterrupted
from gammafs.records import StoreRecord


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
    parser.add_argument(
        "--preset", metavar="NAME", help="keep the codes as this preset, not as the power-on codes"
    )
    parser.add_argument("--serial", metavar="TEXT", help="name the unit in its eeprom_info")
    parser.add_argument(
        "--lock", action="store_true", help="then refuse every later store, until root unlocks"
    )
    options.add_profile_options(parser)
    options.add_mount(parser)
    options.add_json(parser)


def run(args: argparse.Namespace) -> int:
    # The store holds signals once it begins, and they stay held until the record is printed.
    with Signals() as signals:
        try:
            record, status = _store(args, signals), 0
        except (NotStored, StoreInterrupted) as error:
            record, status = error.record, error.exit_status
        # Chips that were stored as one share their error.
        errors = list(dict.fromkeys(chip["error"] for chip in record["chips"] if chip["error"]))
        begun = record["ok"] or bool(errors)
        printing = options.print_json if args.json else _print
        lost = options.deliver(lambda: printing(record)) if args.json or begun else None
        for problem in errors if begun else [f"{record['error']}; nothing was stored"]:
            options.notice(problem)
        if lost:
            stored = [chip["label"] for chip in record["chips"] if begun and not chip["error"]]
            options.notice("; ".join([*(f"{label} is stored" for label in stored), lost]))
        return status or int(bool(lost))


def _store(args: argparse.Namespace, signals: Signals) -> StoreRecord:
    try:
        board = options.open_board(args)
    except (Failure, Interrupted) as error:
        signals.hold()
        raise refusal(error, new_record()) from None
    return board.store(
        *args.labels,
        verify=args.verify,
        profile=args.profile,
        signals=signals,
        preset=args.preset,
        serial=args.serial,
        lock=args.lock,
        **options.profile_options(args),
    )


def _print(record: StoreRecord) -> None:
    print(record["time"] + (" (simulated chips)" if record["simulated"] else ""))
    if (columns := record["profile_columns"]) is not None:
        print(options.columns_used(columns))
    for chip in record["chips"]:
        outcome = "FAILED" if chip["error"] else "verified" if chip["verified"] else "stored"
        where = f"preset {record['preset']}" if record["preset"] else chip["backend"]
        print(f"{chip['label']} {chip['part']} {where} {outcome}:", *chip["codes"])
        if chip["profile_checked"]:
            print(f"  the profile checked {chip['profile_channels']} of its channels")
        elif columns is not None:
            print("  NOT checked by the profile")
    if record["locked"]:
        print("The chips are locked.")
