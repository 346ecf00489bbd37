"""Simulated ports that end in chip models.

The models decode the wire by their own reading of the datasheets. They import neither the drivers
nor the parts table, or one wrong bit would pass every test.
"""
