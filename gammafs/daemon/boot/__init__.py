"""What a bootloader must do so that the daemon's start moves no output."""
