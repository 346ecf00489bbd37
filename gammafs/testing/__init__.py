"""Runs a daemon for tests, and steers its simulated board."""

from gammafs.client.trace import Transfer
from gammafs.testing.board import Board, Bus, Chip
from gammafs.testing.daemon import Daemon

__all__ = ["Board", "Bus", "Chip", "Daemon", "Transfer"]
