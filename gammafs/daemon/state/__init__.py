"""What the daemon keeps on disk: live state, claims, stored codes and presets.

docs/formats.md describes stored codes and presets. `live.py` and `claims.py` describe their own.
"""
