"""What the daemon keeps on disk. docs/formats.md describes both formats."""
