"""The Python library, over which the commands are thin layers.

Its public names are exported from `gammafs`. Start at `board.py` and `chip.py`, which read and set
codes, or at `bench.py`, which measures and calibrates a panel. The folders are:

    runs/     the work of each command that reads a light meter, such as `tune` and `calibrate`
    records/  what those runs leave: a first unit's record, and the log of units
"""
