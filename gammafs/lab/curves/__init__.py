"""Computes codes from a table of a panel's response, without a meter."""
