"""Curve fitting, plots and waveforms. These need the `lab` extra; the daemon imports none."""
