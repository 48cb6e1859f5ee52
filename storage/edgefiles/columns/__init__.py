"""This package decides what the columns of a table mean, for every tabular format and DataFrames.

`roles` makes the decision. It goes by the flags first, then by the columns' `names`, and then by
their first `values`. If two readings remain, it refuses the file and names the flag for each. If
one of them is much the likelier, it takes that one and warns.
"""
