"""A sysfs-like tree on FUSE. It knows nothing of chips."""
