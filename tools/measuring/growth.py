"""Times each command on the largest board that is allowed, and on a tenth of it, in one run."""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from gammafs.testing import Board

MOST_S = 30
# Each command, and how many times as long it may take on ten times the chips.
COMMANDS = {
    "check board.toml": 12,
    "list": 12,
    "show": 12,
    "doctor": 12,
    "save all.csv": 12,
    "apply all.csv": 12,
    "apply one.csv": 3,
    "plot -o all.png": 12,
    "resync": 12,
    "store --verify": 12,
    "export --format c --config board.toml --state-dir state --no-discovery": 12,
}


def describe(length):
    chip = '[[spi.chip]]\npart = "el5625"\nlabel = "chip-{}-{}"\nrefh = 13\nrefl = 2\n'
    chips = (chip.format(n // length, n % length) for n in range(64 * 64 if length == 64 else 410))
    bus = '[[spi]]\ndevice = "/dev/spidev{}.0"\n'
    return "".join(bus.format(n // length) * (n % length == 0) + c for n, c in enumerate(chips))


def measure(length):
    times = {}
    with tempfile.TemporaryDirectory() as folder, Board(Path(folder), describe(length)) as board:
        board.wait_until(lambda: "waiting" not in board.read("status"), 120)
        (board.folder / "one.csv").write_text("device,channel,code\nchip-0-0,OUTA,9\n")
        for command in COMMANDS:
            name, *rest = command.split()
            argv = [sys.executable, "-m", "gammafs", name, "--mount", board.mount, *rest]
            start = time.perf_counter()
            subprocess.run(argv, cwd=folder, check=True, capture_output=True)
            times[command] = time.perf_counter() - start
    return times


def main():
    # Waking another CPU for each request costs more than the request, and varies from run to run.
    os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])
    small, large, missed = measure(41), measure(64), False
    print("| command | 410 chips | 4,096 chips | ratio |\n|---|---|---|---|")
    for command, most in COMMANDS.items():
        ratio = large[command] / small[command]
        miss = ratio > most or large[command] > MOST_S
        missed |= miss
        cells = (
            f"{small[command]:.2f} s",
            f"{large[command]:.2f} s",
            f"{ratio:.1f}{' MISSED' * miss}",
        )
        print(f"| `{command.partition(' --format')[0]}` | {' | '.join(cells)} |")
    return int(missed)


if __name__ == "__main__":
    sys.exit(main())
