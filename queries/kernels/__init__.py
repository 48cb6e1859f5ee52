"""Compiled parts that take arrays and know nothing of a query."""
