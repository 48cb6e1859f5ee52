"""Holds the FORA+ index: stored endpoints of random walks, and their corrections after updates."""
