"""Writes the man pages and the bash completion from the command's own parsers.

python3 -m tools.manuals DIR    DIR is a `share` folder
"""

import argparse
import sys
from pathlib import Path

from gammafs import (
    DEFAULT_CONFIG,
    DEFAULT_MOUNT,
    DEFAULT_RUNTIME_DIR,
    DEFAULT_STATE_DIR,
    __version__,
)
from gammafs.cli import COMMANDS
from gammafs.cli.dispatch import make_parser
from tools import completion

STATUS = "0 when done, 1 on failure, and 2 for bad input, in which case nothing was changed."
DESCRIPTION = f"""
gammafs sets the gamma and VCOM voltages of a TFT-LCD panel, through the Intersil EL5225, EL5325A,
EL5525, EL5625 and ISL76534. Its daemon, 'gammafs serve', gives each chip a folder with the files of
the kernel's IIO ABI. It restores the stored codes at boot and after a suspend.

The other commands show, set, tune and store the outputs through those files. They call a chip by
the label that its description gives it. Any shell or language can write the files too, as in
'echo 512 > {DEFAULT_MOUNT}/by-label/upper/out_voltage3_raw'.

A wrong voltage can damage a panel, so check a new board with the panel unplugged. To try gammafs
without a board, run 'gammafs serve DIR --simulate', and give the other commands '--mount DIR'.
"""
FILES = {
    f"{DEFAULT_CONFIG}/*.toml": "The board: its buses, chips, references and limits.",
    DEFAULT_MOUNT: "The tree. by-label holds a link to each chip's folder, and status their state.",
    DEFAULT_STATE_DIR: "The stored codes of the SPI parts, which have no EEPROM.",
    DEFAULT_RUNTIME_DIR: "This boot's codes, so that a restart of the daemon moves no output.",
    "/etc/default/gammafs": "MOUNT, and OPTIONS for 'gammafs serve'. Read by the init script.",
}
ENVIRONMENT = {
    "GAMMAFS_MOUNT": "Where commands find the tree, unless --mount is given. 'serve' ignores it.",
    "COLUMNS": "The width that 'gammafs show' fits, in place of the terminal's.",
    "NOTIFY_SOCKET, WATCHDOG_USEC, WATCHDOG_PID": (
        "Set by systemd. The daemon uses them to say that it is ready, and still alive."
    ),
}


def roff(text):
    text = text.replace("\\", r"\e").replace("-", r"\-").replace("'", r"\(aq")
    text = "".join(char if char.isascii() else rf"\[u{ord(char):04X}]" for char in text)
    return "\n".join(rf"\&{line}" for line in text.splitlines())


def paragraphs(text):
    return "\n.PP\n".join(map(roff, text.strip().split("\n\n")))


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
        "DESCRIPTION": paragraphs(description),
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
        "DESCRIPTION": paragraphs(DESCRIPTION),
        "COMMANDS": entries((f"gammafs-{name}(1)", text) for name, text in COMMANDS.items()),
        "EXIT STATUS": roff(STATUS),
        "ENVIRONMENT": entries(ENVIRONMENT.items()),
        "FILES": entries(FILES.items()),
        "SEE ALSO": roff("The manual, in /usr/share/doc/gammafs."),
    }
    files = {
        "man/man1/gammafs.1": page("gammafs", parser.description.rstrip("."), sections),
        **{f"man/man1/gammafs-{n}.1": command_page(n, p) for n, p in commands.choices.items()},
        "bash-completion/completions/gammafs": completion.bash(commands.choices),
    }
    for name, text in files.items():
        (share / name).parent.mkdir(parents=True, exist_ok=True)
        (share / name).write_text(text + "\n")


if __name__ == "__main__":
    main(Path(sys.argv[1]))
