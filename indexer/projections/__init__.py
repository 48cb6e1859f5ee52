"""Derives the graphs that queries steer their walks onto.

A projection follows some edge types, in some direction, among some of the nodes. It is an ordinary
index with its parent's node numbers, ids and labels, so every kernel runs on it unchanged.
"""
