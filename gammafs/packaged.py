"""The files that come with gammafs, and that are not code."""

from pathlib import Path


def packaged(name: str) -> Path:
    """A file or a folder, by its path in a checkout. A wheel carries those in `data`."""
    package = Path(__file__).parent
    return (package / "data" if (package / "data").is_dir() else package.parent) / name
