"""Delimited text: its rows, and the numbers in its cells."""
