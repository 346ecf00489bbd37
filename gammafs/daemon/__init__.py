"""Start, stop, attach and detach. The one place that picks real or simulated buses."""
