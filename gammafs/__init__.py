"""Intersil TFT-LCD gamma chips as an IIO-style filesystem."""

__version__ = "0.2.0"

DEFAULT_MOUNT = "/run/gammafs"
DEFAULT_CONFIG = "/etc/gammafs"
DEFAULT_STATE_DIR = "/var/lib/gammafs"
DEFAULT_RUNTIME_DIR = "/run/gammafs-live"
