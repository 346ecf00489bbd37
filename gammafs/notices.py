"""The notices in `status` and `reads` that the daemon writes and the commands recognise."""

DEFAULT_LABEL = "stored under a default label, which changes with the bus's path"
ORPHAN = "nothing is stored for it, but no chip uses"
SENDFILE_IS_WHOLE = "this kernel's sendfile reads the whole value"
