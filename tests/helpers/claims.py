"""Programs that claim chips and guard their codes."""

import contextlib
import subprocess

from tests.helpers.support import all_codes

# Each line that it is given is run, and answered.
SHELL = 'while read -r line; do eval "$line"; echo $?; done'


class Script:
    """A shell that holds a claim on descriptor 9."""

    def __init__(self, board, *lines):
        pipes = dict.fromkeys(("stdin", "stdout"), subprocess.PIPE)
        self.process = subprocess.Popen(["bash", "-c", SHELL], text=True, bufsize=1, **pipes)
        self.run(f"m={board.mount}", "exec 9> $m/claims", *lines)

    def run(self, *lines, status="0"):
        for line in lines:
            print(line, file=self.process.stdin)
            assert self.process.stdout.readline().strip() == status, line

    def kill(self):
        self.process.kill()
        self.process.communicate()


def trial(label, guard="guard", code=7):
    write = f"echo {code} > $m/by-label/{label}/out_voltage3_raw"
    return f"echo '{label}: me' >&9", f"echo {guard} >&9", write


@contextlib.contextmanager
def claim(board, *lines):
    with open(board.mount / "claims", "wb", 0) as file:
        for line in lines:
            file.write(line.encode())
        yield lambda line: file.write(line.encode())


def settled(board):
    """The codes, once the daemon has nothing left to undo."""
    board.wait_until(lambda: board.read("claims") == "none")
    return all_codes(board)
