"""The whole daemon: everything that `gammafs serve` runs on the unit.

The modules at this level start and stop it (`main`), pick real or simulated buses (`sources`), and
attach and detach those (`supervisor`, `attachment`). The folders are:

    bus/      SPI, I2C and GPIO ports on Linux, and taking turns on them
    drivers/  the chips' sequences, waits and recovery
    state/    what is kept on disk: live state, claims, stored codes and presets
    fs/       a sysfs-like tree on FUSE, which knows nothing of chips
    iio/      which files the tree has, and how their values are parsed and shown
    sim/      simulated ports that end in chip models
    boot/     what a bootloader must send, so that the daemon's start moves no output
"""
