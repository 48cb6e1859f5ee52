"""The server. Its modules are internal.

This is the one name that an install takes. In a checkout its four packages are links to the folders
at the top of the repository, and a build copies them in.
"""
