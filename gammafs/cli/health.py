"""Say whether the picture is right, and if it is not, what to do.

The exit status is 0 only if every chip answers, is on, and holds this unit's stored codes or one of
its presets. No output is moved, unless you give --recall. A bug report should have the JSON.

Example:
  gammafs health --wait 10 --recall && echo "backlight on"
"""

import argparse

from gammafs.api.health import ADVICE, health, without_answer
from gammafs.cli.shared import options
from gammafs.errors import Failure
from gammafs.notices import LOCKED, Health
from gammafs.records import HealthRecord


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("labels", nargs="*", metavar="LABEL", help="default: every chip")
    add(
        "--wait",
        type=float,
        default=0.0,
        metavar="S",
        help="wait up to so many seconds for the daemon, and for the answer to be ok",
    )
    add(
        "--recall",
        action="store_true",
        help="recall an ISL76534 whose EEPROM is unknown, which blanks it for some milliseconds, "
        "and then put its codes back",
    )
    options.add_mount(parser)
    options.add_json(parser)


def run(args: argparse.Namespace) -> int:
    try:
        record = health(args.mount, args.labels, args.wait, args.recall, options.notice)
    except Failure as failure:
        if args.json:
            options.print_json(without_answer(failure))
        raise
    if args.json:
        options.print_json(record)
    else:
        _print(record)
    return 0 if record["ok"] else 1


def _print(record: HealthRecord) -> None:
    if record["ok"]:
        print(Health.OK)
    if record["error"]:
        print(record["error"])
    for chip in record["chips"]:
        for key in chip["health"]:
            if key != Health.OK:
                meaning, mend = ADVICE.get(
                    key, ("see its line in 'gammafs list'", "upgrade gammafs")
                )
                why = f" ({chip['detail']})" if key in (Health.WAITING, Health.FAILING) else ""
                print(f"{chip['label']} {key}: {meaning}{why}\n  mend: {mend}")
        if chip["locked"] and chip["health"] != [Health.OK]:
            print(f"  {chip['label']}: {LOCKED}")
