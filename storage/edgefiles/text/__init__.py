"""Delimited text: its records, its dialect and header, and the layouts of its lines."""
