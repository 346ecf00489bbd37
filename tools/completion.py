"""The bash completion: packaging/completion.bash, with its tables filled from the parsers."""

import argparse
import re
import shlex
from pathlib import Path

from gammafs import DEFAULT_MOUNT

SCRIPT = Path(__file__).parent.parent / "packaging/completion.bash"
# By an argument's name in the usage line. Any other value is completed as a file.
KINDS = {
    "LABEL": "label",
    "CHANNEL=VALUE": "channel",
    "BUS|LABEL": "simulated",
    "DIR": "folder",
    "MOUNT": "folder",
}
# A value's forms where its help lists them, as in "fb, fb:DEVICE or manual".
_FORM = r"[a-z][a-z0-9]*(?::[A-Z]+)?"
_FORMS = re.compile(rf"(?:^|[,:;] )((?:{_FORM}, )+{_FORM},? or {_FORM})(?=$|[;.]| \()")


def kind_of_value(action):
    if action.choices:
        return " ".join(["choice", *map(str, action.choices)])
    if kind := KINDS.get(action.metavar or action.dest.upper()):
        return kind
    if listed := _FORMS.search(action.help or ""):
        forms = re.split(r",? or |, ", listed[1])
        return " ".join(["form", *(re.sub(r":.*", ":", form) for form in forms)])
    return "file"


def positional_values(actions):
    """The kind at each position from 0, and at "rest" that of any further ones."""
    kinds = []
    for action in actions:
        if action.nargs == argparse.REMAINDER:
            return {**dict(enumerate([*kinds, "program"])), "rest": "file"}
        if action.nargs in ("*", "+"):
            return {**dict(enumerate(kinds)), "rest": kind_of_value(action)}
        kinds += [kind_of_value(action)] * value_count(action)
    return dict(enumerate(kinds))


def value_count(action):
    return action.nargs if isinstance(action.nargs, int) else 1


def bash(parsers):
    """`parsers` has each command's parser by its name."""
    tables = {"options": {}, "counts": {}, "values": {}}
    for command, parser in parsers.items():
        options = [action for action in parser._actions if action.option_strings]
        shown = [action for action in options if action.help != argparse.SUPPRESS]
        names = [name for action in shown for name in action.option_strings]
        tables["options"][command] = " ".join(name for name in names if name.startswith("--"))
        for action in filter(value_count, options):
            for name in action.option_strings:
                tables["counts"][f"{command} {name}"] = value_count(action)
                tables["values"][f"{command} {name}"] = kind_of_value(action)
        positionals = [action for action in parser._actions if not action.option_strings]
        for position, kind in positional_values(positionals).items():
            tables["values"][f"{command} {position}"] = kind
    lines = [
        f"_gammafs_default_mount={shlex.quote(DEFAULT_MOUNT)}",
        f"_gammafs_commands={shlex.quote(' '.join(parsers))}",
    ]
    for name, table in tables.items():
        for key, value in table.items():
            lines.append(f"_gammafs_{name}[{shlex.quote(key)}]={shlex.quote(str(value))}")
    return "\n".join([SCRIPT.read_text(), *lines])
