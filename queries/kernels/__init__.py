"""These are the compiled kernels. They take arrays, and know nothing of requests or the index."""
