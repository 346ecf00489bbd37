"""Moves the taps until the measured greys follow their target."""
