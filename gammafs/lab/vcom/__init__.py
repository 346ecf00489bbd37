"""What moves a panel's VCOM, and the search for its best code.

`base` has the interface. Its three kinds are `chip`, `taps` and `calibrator`, which need no numpy.
`search` sets VCOM, by the walk in `valley` and the sums in `valley_fit`.
`grey_flicker` reads the other greys' flicker, and `balance` measures their DC and takes it off.
"""
