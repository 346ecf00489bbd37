"""What a calibration leaves behind: its record, which later units start from, and the log.

`entries` writes a record, and `decoding` reads one as a `first_unit`. `unit_log` appends to the
log, with `code_pages` and `torn_rows`.
"""
