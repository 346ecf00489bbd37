"""The spec, which is the one description of a panel and its bench."""
