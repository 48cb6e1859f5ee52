"""What the columns of a table mean. Files of every tabular format and DataFrames all come here.

Flags decide first, then `names`, then the `shapes` of the first values. What is left open is asked
about, or, where the usual reading is the likely one, read that way with a warning.
"""
