"""This package computes answers from an index. Start reading at `engine.py`."""
