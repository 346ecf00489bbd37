"""What the commands share. Everything here reaches chips only through the mount."""
