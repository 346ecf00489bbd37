"""What runs leave behind: the types of their records, a first unit's record, and the log."""
