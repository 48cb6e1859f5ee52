"""Answers computed from an index. Internal."""
