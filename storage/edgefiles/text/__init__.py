"""This package reads delimited text.

`read` finds the layout, with help from `sniff` and `normalize`. `records` splits lines into cells.
`table` reads rows of edges, and `lists` reads the layouts that are not tables.
"""
