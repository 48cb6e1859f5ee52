"""A module for each family of formats. Each gives a `Table`, or the graph itself."""
