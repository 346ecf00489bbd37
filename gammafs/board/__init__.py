"""What is on the board. TOML, udev and the device tree are read into one frozen description."""
