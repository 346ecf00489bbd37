"""What moves a panel's VCOM, and the search for its best code.

`base` has the interface, and each kind has a module. Only `search` needs numpy.
"""
