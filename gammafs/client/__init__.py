"""What the library and the commands share. Everything here reaches chips only through the mount.

Start at `tree.py`, which has the mounted tree and its chips. `outputs.py` moves their outputs and
puts them back, and `custody.py` owns a whole run. The folders read the user's files:

    spec/      the description of a panel and its bench
    sheets/    the table in a CSV file or a workbook, whatever it is a table of
    profiles/  such a table, or a unit's record, as codes for the chips
"""
