"""Unmodified libiio programs, through `gammafs exec`."""

import os
import subprocess
import sys

import pytest

from tests.helpers.support import LABELS, SHAPES, gammafs


def inside(board, *argv, status=0):
    return gammafs("exec", "--", *argv, board=board, status=status)


def test_iio_info_lists_every_chip_and_channel(shared_board):
    done = inside(shared_board, "iio_info")
    assert done.stderr == ""
    assert "ERROR" not in done.stdout
    for part, label in LABELS.items():
        assert f"{part} (label: {label})\n\t\t{SHAPES[part][1]} channels found" in done.stdout


@pytest.mark.parametrize("label", LABELS.values())
def test_iio_attr_sets_an_output(shared_board, label):
    inside(shared_board, "iio_attr", "-c", label, "voltage3", "raw", 321)
    assert shared_board.chip(label).codes[3] == 321


def test_the_python_binding_sets_outputs(shared_board):
    script = """
import iio
context = iio.LocalContext()
context.find_device("upper").find_channel("voltage11", True).attrs["raw"].value = "123"
context.find_device("monitor").attrs["gamma_table"].value = "9 8 7 6 5 4 3 2 1 0"
"""
    inside(shared_board, "/usr/bin/python3", "-c", script)  # Debian's, which has python3-libiio
    assert shared_board.chip("upper").codes[11] == 123
    assert shared_board.chip("monitor").codes == list(range(9, -1, -1))


def test_a_client_sets_an_output_through_iiod(shared_board):
    # iiod listens on every address, so it gets a network of its own, with only a loopback.
    # After SIGTERM it would go on looking for Avahi for a minute.
    script = """
        PATH=$PATH:/usr/sbin
        ip link set lo up
        iiod & trap "kill -KILL $!" EXIT
        for try in $(seq 100); do
            iio_attr -u ip:127.0.0.1 -c cluster voltage2 raw 456 && exit; sleep 0.1
        done
        exit 1
    """
    own_network = ["unshare", "--net", *["--map-root-user"] * (os.geteuid() != 0)]
    inside(shared_board, *own_network, "sh", "-ec", script)
    assert shared_board.chip("cluster").codes[2] == 456


def test_the_rest_of_sys_bus_stays_and_the_host_sees_no_change(shared_board):
    walk = ["sh", "-c", "realpath /sys/bus/*/devices/* | grep -v iio:"]
    buses = sorted(os.listdir("/sys/bus"))
    assert inside(shared_board, *walk).stdout == subprocess.check_output(walk, text=True)
    assert sorted(os.listdir("/sys/bus")) == buses
    assert not os.path.exists("/sys/bus/iio/status")


def test_a_kernel_that_has_iio(shared_board):
    nested = [sys.executable, "-m", "gammafs", "exec", "--", "cat", "/sys/bus/iio/status"]
    assert "upper el5525" in inside(shared_board, *nested).stdout


def test_the_commands_arguments_and_status_pass_through(shared_board):
    assert inside(shared_board, "echo", "$HOME; *", "--mount").stdout == "$HOME; * --mount\n"
    inside(shared_board, "sh", "-c", "exit 7", status=7)
    assert "No such file" in inside(shared_board, "no-such-program", status=127).stderr
