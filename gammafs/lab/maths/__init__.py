"""Fits, statistics and target curves. Nothing here takes a reading or moves an output."""
