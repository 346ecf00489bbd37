"""What a calibration leaves behind: its record, which later units start from, and the log."""
