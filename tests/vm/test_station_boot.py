"""The unit's side of the station's tests: the .deb and an SSH server. station/ has the other."""

import shutil
import sys
from pathlib import Path

from guest import CHIPS, plug, run, wait_until

DONE = Path("/run/station-done")


def test_the_unit_serves_a_station_until_that_is_done():
    plug("i2c", 0)
    run("modprobe", "i2c-dev")
    (node,) = Path("/sys/bus/platform/devices/fakeboard-i2c.0").glob("i2c-*")
    Path("/etc/gammafs").mkdir(exist_ok=True)
    Path("/etc/gammafs/station.toml").write_text(
        f'[[i2c]]\ndevice = "/dev/{node.name}"\n'
        'chip = [{ part = "isl76534", label = "cluster", refin = 14.75 }]\n'
    )
    run("apt-get", "install", "--yes", "--no-install-recommends", *Path("/payload").glob("*.deb"))
    assert run("/usr/bin/python3", "-c", "import numpy", check=False).returncode
    wait_until(Path("/run/gammafs/by-label/cluster").exists)
    Path("/root/.ssh").mkdir(0o700, exist_ok=True)
    shutil.copy("/payload/station-key.pub", "/root/.ssh/authorized_keys")
    shutil.copy("/payload/sshd.conf", "/etc/ssh/sshd_config.d/gammafs.conf")
    (link,) = (path.name for path in Path("/sys/class/net").iterdir() if path.name != "lo")
    run("ip", "address", "add", "10.0.2.15/24", "dev", link)
    run("ip", "link", "set", link, "up")
    run("systemctl", "start", "ssh")
    wait_until(DONE.exists, timeout_s=800, gap_s=1)


if __name__ == "__main__":
    # For each line of input, what the chip itself holds.
    for _ in sys.stdin:
        print(*CHIPS["cluster"].codes, CHIPS["cluster"].silicon.moves, flush=True)
