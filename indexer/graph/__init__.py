"""The graph as arrays: adjacency rows, node ids and labels."""
