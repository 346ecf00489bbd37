"""The notices in `status` and `reads` that the daemon writes and the commands recognise."""

DEFAULT_LABEL = "stored under a default label, which changes with the bus's path"
ORPHAN = "nothing is stored for it, but no chip uses"
SENDFILE_IS_WHOLE = "this kernel's sendfile reads the whole value"
BLANK = "blank: no calibration is stored"
OTHER_REFERENCES = "under other references"
OTHER_PANEL = "the chip may be another panel's"
NO_COPY = "the chip is stored, but the host could not note whose codes those are"
OTHER_UNIT = "kept for another unit"
# A chip with one of these has presets that it does not offer.
WITHHELD = "the earlier unit's presets are withheld"
UNUSABLE_PRESET = "cannot be used as a preset"
UNLISTED = "its presets cannot be listed"
