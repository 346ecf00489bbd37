"""SPI, I2C and GPIO ports on Linux, and taking turns on them."""
