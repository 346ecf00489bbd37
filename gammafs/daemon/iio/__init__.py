"""Which files the tree has, and how their values are parsed and shown."""
