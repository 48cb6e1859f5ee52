"""The one package name that an install of the server takes. Its modules are internal.

In a checkout, `app`, `indexer`, `queries` and `storage` are top-level packages. An install holds
them inside this package instead: see `scripts/prefix_imports.py`.
"""
