"""What each command that reads a light meter does with its run."""
