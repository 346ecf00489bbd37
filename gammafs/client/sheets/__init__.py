"""Spreadsheets: finds the table in a CSV file or a workbook, and reads its numbers.

`sheet` is the way in. It gets rows of cells from `grid`, for a text file, or from `workbook`.
"""
