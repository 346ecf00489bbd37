"""`gammafs trim`, a service menu in a terminal.

`moves` has the codes and what may be done to them. `menu` gives keys their meaning, and `view` lays
the menu out as text. `keys` reads a keyboard, and `_pastes` keeps pasted text out. Only `terminal`
uses curses. `sitting` runs them.
"""
