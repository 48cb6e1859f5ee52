"""Holds the StackIndex: rooted spanning forests, sampled once and adapted to each α."""
