"""`gammafs trim`, a service menu in a terminal.

`moves` has the codes and what may be done to them, and `board_vcom` adds a VCOM that the board
makes. `menu` gives keys their meaning, and `view` lays the menu out as text. `keys` reads a
keyboard, and `pastes` keeps pasted text out. Only `terminal` uses curses. `sitting` runs them.
"""
