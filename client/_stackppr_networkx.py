"""Describes the `stackppr` backend to NetworkX, which reads this whenever it is imported.

This stands outside the package, so that importing NetworkX does not import NumPy and httpx.
"""

_DIFFERENCES = """\
The sum of all errors is proved to be at most `tol`, so `nstart` and a positive `max_iter` have no
effect. Weights must not be negative. The graph goes once to the server at $STACKPPR_URL, or else
to a private one."""


def info() -> dict[str, object]:
    """Return the backend's name and the functions that it implements."""
    return {
        "backend_name": "stackppr",
        "project": "stackppr",
        "package": "stackppr",
        "short_summary": "PageRank from a server that keeps the graph between calls.",
        "functions": {"pagerank": {"additional_docs": _DIFFERENCES}},
    }
