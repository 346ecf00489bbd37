"""The Python library. Its public names are exported from `gammafs`."""
