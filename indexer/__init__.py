"""The graph and its index, as arrays in memory. Internal; no I/O."""
