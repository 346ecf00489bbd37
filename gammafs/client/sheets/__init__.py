"""Spreadsheets: finds the table in a CSV file or a workbook, and reads its numbers."""
