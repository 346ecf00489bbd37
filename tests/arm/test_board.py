"""Boots Debian 13 armhf on QEMU's i.MX6 board, with the .deb's files and the example overlay.

tools/test-arm runs this. tests/arm/rcS is the other half, and runs on the board.
"""

import os
import re
import shutil
import subprocess
import threading
from pathlib import Path

import pytest

from tests.helpers.support import REPO

SPI = "/soc/bus@2000000/spba-bus@2000000/spi@2008000"
# The labels that a Raspberry Pi OS device tree has. The board's flash stands in for its spidev.
LABELS = {"spi0": SPI, "spidev0": f"{SPI}/flash@0", "i2c1": "/soc/bus@2100000/i2c@21a0000"}


def run(*argv, **options):
    return subprocess.run(list(map(str, argv)), check=True, **options)


def device_tree(image, folder):
    base, overlay, merged = (folder / name for name in ("base.dtb", "overlay.dtb", "merged.dtb"))
    shutil.copyfile(image / "board.dtb", base)
    run("fdtput", "-d", base, SPI, "dmas")  # QEMU has no DMA engine.
    run("fdtput", "-r", base, f"{SPI}/flash@0")
    for phandle, (label, path) in enumerate(LABELS.items(), 0x7000):
        run("fdtput", "-p", "-t", "i", base, path, "phandle", phandle)
        run("fdtput", "-p", "-t", "s", base, "/__symbols__", label, path)
    run("dtc", "-@", "-q", "-o", overlay, REPO / "docs/gammafs-overlay.dts")
    run("fdtoverlay", "-i", base, "-o", merged, overlay)
    return merged


def initramfs(image, folder):
    root = folder / "root"
    run("dpkg-deb", "-x", os.environ["GAMMAFS_DEB"], root)
    if (root / "lib").is_dir():  # On the board, /lib is a link.
        shutil.copytree(root / "lib", root / "usr/lib", dirs_exist_ok=True)
        shutil.rmtree(root / "lib")
    shutil.copy(Path(__file__).with_name("rcS"), root / "etc/init.d")
    (root / "etc/inittab").write_text("::sysinit:/etc/init.d/rcS\n")
    shutil.copyfile(image / "root.cpio", folder / "initramfs")
    run("sh", "-c", "find . | cpio --quiet -o -H newc -R 0:0 >> ../initramfs", cwd=root)
    return folder / "initramfs"


@pytest.fixture(scope="module", params=["with_udevd", "without_udevd"])
def said(request, tmp_path_factory):
    image, folder = Path(os.environ["GAMMAFS_ARM_IMAGE"]), tmp_path_factory.mktemp("arm")
    argv = ["qemu-system-arm", "-M", "sabrelite", "-smp", "1", "-m", "1G", "-nic", "none"]
    argv += ["-display", "none", "-monitor", "none", "-serial", "null", "-serial", "stdio"]
    argv += ["-kernel", image / "kernel", "-dtb", device_tree(image, folder)]
    argv += ["-initrd", initramfs(image, folder)]
    argv += [
        "-append",
        f"console=ttymxc1 quiet fw_devlink=off rdinit=/usr/bin/init {request.param}",
    ]
    report = {"udevd": request.param == "with_udevd"}
    with subprocess.Popen(argv, stdin=subprocess.DEVNULL, stdout=subprocess.PIPE) as qemu:
        (timer := threading.Timer(900, qemu.kill)).start()
        try:
            for line in (raw.decode(errors="replace").strip() for raw in qemu.stdout):
                print(line)
                if line.startswith("@"):
                    name, _, report[name] = line[1:].partition(" ")
                if "end" in report or "Kernel panic" in line:
                    break
        finally:
            timer.cancel()
            qemu.kill()
    return report


@pytest.mark.timeout(1000)
def test_the_board(said):
    """One test for each boot, so that the two can run side by side."""
    assert said["system"] == "armv7l 13 busybox"
    assert said["root"] == "read-only"
    assert said["nodes-before"] == ("spidev0.0:gammafs" if said["udevd"] else "")
    assert "upper" in said["check"]
    attached = "upper el5525 iio:device0 attached: /dev/spidev0.0; the state folder is in RAM"
    assert re.search(f"{attached}[^|]*; blank: ", said["status"])
    assert "/dev/i2c-0 address 0x74: the chip does not answer" in said["status"], "QEMU has none"

    # The EL5525's Table 1. The first word goes to the farther chip.
    mid_scale = [f"{high:02x}-00-{high:02x}-00" for high in range(0x02, 0x48, 4)]
    assert said["boot"].split() == mid_scale
    assert said["echo"] == "02-00-0e-01"
    assert re.match(r"(shared|private): this kernel's sendfile (reads|stops)", said["reads"])
    assert said["racing"] == "1000. 7."
    assert said["read-later"] == said["grown"] == "1000"
    assert said["inode"].split()[:-1] == ["2"], "a reader must not see its inode's 64-bit number"
    assert said["after-kill"] == "513"
    assert said["resent"].split() == [*mid_scale[:3], "0e-00-0e-01", *mid_scale[4:]]

    assert "|sspi 0:0.0@5000000 32 0E000E01|" in said["export"]
    assert "ok      chip select: /dev/spidev0.0 has a line in cs-gpios" in said["doctor"]
    assert said["udevd"] or said["without-libudev"] == "513"
    assert said["stopped"] == ""
