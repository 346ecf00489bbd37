"""A workaround for kernels whose `sendfile` stops at a file's cached size.

This folder can go once no supported kernel has that bug.
"""
