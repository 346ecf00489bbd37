"""The notices in `status` and `reads` that the daemon writes and the commands recognise."""

# In `reads`: this kernel needs no private reads.
SENDFILE_IS_WHOLE = "this kernel's sendfile reads the whole value"

# Stored codes are filed under a chip's label, and are lost to the chip if that changes.
DEFAULT_LABEL = "stored under a default label, which changes with the bus's path"
ORPHAN = "nothing is stored for it, but no chip uses"

# Stored codes or presets that are missing, or were made for something else.
BLANK = "blank: no calibration is stored"
OTHER_REFERENCES = "under other references"
OTHER_UNIT = "kept for another unit"

# An ISL76534's EEPROM and the host's files may be of different panels.
OTHER_PANEL = "the chip may be another panel's"
RECALL_FIRST = f"{OTHER_PANEL}; write 1 to its eeprom_recall, which shows whether it is"
NO_COPY = "the chip is stored, but the host could not note whose codes those are"

# A chip with one of these has presets that it does not offer.
WITHHELD = "the earlier unit's presets are withheld"
UNUSABLE_PRESET = "cannot be used as a preset"
UNLISTED = "its presets cannot be listed"
