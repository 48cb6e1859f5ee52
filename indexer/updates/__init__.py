"""Updates: the changes that a request lists, and the edits of the graph that they come to."""
