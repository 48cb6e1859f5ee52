"""The one package name that an install of the server takes. Its modules are internal.

In a checkout, `app`, `indexer`, `queries` and `storage` are top-level packages. A wheel holds them
inside this package instead: see `scripts/hatch_build.py`.
"""
