"""Writes the man pages and the bash completion from the command's own parsers.

python3 -m tools.manuals DIR    DIR is a `share` folder
"""

import argparse
import sys
from pathlib import Path

import shtab

from gammafs import __version__
from gammafs.cli import COMMANDS
from gammafs.cli.dispatch import make_parser

STATUS = "0 when done, 1 on failure, and 2 for bad input, in which case nothing was changed."


def roff(text):
    text = text.replace("\\", r"\e").replace("-", r"\-").replace("'", r"\(aq")
    text = "".join(char if char.isascii() else rf"\[u{ord(char):04X}]" for char in text)
    return "\n".join(rf"\&{line}" for line in text.splitlines())


def entries(pairs):
    return "\n".join(f".TP\n\\fB{roff(term)}\\fR\n{roff(text)}" for term, text in pairs)


def page(name, summary, sections):
    head = f'.TH {name.upper()} 1 "" "gammafs {__version__}"\n.nh\n.ad l\n'
    head += f".SH NAME\n{name} \\- {roff(summary)[2:]}\n"
    return head + "".join(f'.SH "{title}"\n{body}\n' for title, body in sections.items())


def command_page(name, parser):
    description, _, examples = parser.description.partition("Example:\n")
    helper = argparse.HelpFormatter(parser.prog)
    arguments = [
        (helper._format_action_invocation(a), helper._expand_help(a) if a.help else "see above")
        for a in parser._actions
        if a.help != argparse.SUPPRESS
    ]
    sections = {
        "SYNOPSIS": roff(" ".join(parser.format_usage().split()[1:])),
        "DESCRIPTION": "\n.PP\n".join(map(roff, description.strip().split("\n\n"))),
        "OPTIONS": entries(arguments),
        "EXAMPLES": "\n.PP\n".join(roff(line.strip()) for line in examples.splitlines()),
        "SEE ALSO": ".BR gammafs (1)",
    }
    return page(f"gammafs-{name}", COMMANDS[name], sections)


def main(share):
    parser = make_parser(COMMANDS, COMMANDS)
    (commands,) = parser._subparsers._group_actions
    sections = {
        "SYNOPSIS": roff("gammafs COMMAND [OPTIONS]"),
        "COMMANDS": entries((f"gammafs-{name}(1)", text) for name, text in COMMANDS.items()),
        "EXIT STATUS": roff(STATUS),
        "SEE ALSO": roff("The manual, in /usr/share/doc/gammafs."),
    }
    files = {
        "man/man1/gammafs.1": page("gammafs", parser.description.rstrip("."), sections),
        **{f"man/man1/gammafs-{n}.1": command_page(n, p) for n, p in commands.choices.items()},
        # Where the parser offers no word, as for a file's name, bash completes as it usually does.
        "bash-completion/completions/gammafs": shtab.complete(parser, "bash").replace(
            "complete -", "complete -o default -"
        ),
    }
    for name, text in files.items():
        (share / name).parent.mkdir(parents=True, exist_ok=True)
        (share / name).write_text(text + "\n")


if __name__ == "__main__":
    main(Path(sys.argv[1]))
