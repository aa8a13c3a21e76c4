"""Dates, clocks and time zones in a table's columns."""
