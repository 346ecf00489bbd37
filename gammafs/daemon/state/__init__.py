"""What the daemon keeps on disk: live state, claims, stored codes and presets.

docs/formats.md describes the formats.
"""
