"""What each command that uses a meter does with its run."""
