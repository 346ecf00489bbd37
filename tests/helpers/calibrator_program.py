"""A shell script that stands for a board's VCOM calibrator, for `--vcom command:CMD`."""

import json

from tests.helpers.boards_vcom import TAPS
from tests.helpers.support import gammafs

# Like an ISL45041. A file of a word's name beside it is run first, in place of that word.
PROGRAM = """#!/bin/sh
cd "$(dirname "$0")"
echo "$*" >> calls
[ ! -e "$1" ] || . "./$1"
case $1 in
range) echo 0 127 -0.017 ;;
get) cat code ;;
set) echo "$2" > code; awk "BEGIN { print ZERO - 0.017 * $2 }" > VOLTS ;;
store) cp code stored ;;
esac
"""


class Part:
    def __init__(self, folder, one):
        self.folder, self.unit, self.path = folder, one, folder / "set vcom"
        zero = str(one.panel.vcom_volts + 64 * 0.017)
        text = PROGRAM.replace("ZERO", zero).replace("VOLTS", str(one.panel.traits.board_vcom))
        self.path.write_text(text)
        self.path.chmod(0o755)
        (folder / "code").write_text("64\n")
        self.option = f"command:'{self.path}'"

    def __getitem__(self, name):
        return (self.folder / name).read_text().strip()

    def __setitem__(self, word, text):
        (self.folder / word).write_text(text)

    def argv(self, command, *more):
        taps = ["--taps", ",".join(map(str, TAPS))]
        return [command, "high", "low", *taps, "--vcom", self.option, "--meter", "sim", *more]

    def run(self, command, *more, status=0):
        done = gammafs(*self.argv(command, *more, "--json"), board=self.unit.board, status=status)
        return json.loads(done.stdout)
