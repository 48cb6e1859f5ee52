"""Finding nodes by a part of their id."""

import numpy as np

from stackppr_server.indexer.kernel import Array


def search_nodes(ids: Array, text: str) -> Array:
    """The places of the ids that hold `text`, in any case.

    First comes the id itself, then itself in another case, then those that begin with it, then the
    rest; each group in node order.
    """
    import pyarrow as pa
    import pyarrow.compute as pc

    names = pa.array(ids).cast(pa.large_string())
    lowered, wanted = pc.utf8_lower(names), pc.utf8_lower(text).as_py()
    found = np.flatnonzero(pc.match_substring(lowered, wanted))
    names, lowered = names.take(found), lowered.take(found)
    tests = pc.starts_with(lowered, wanted), pc.equal(lowered, wanted), pc.equal(names, text)
    return found[np.lexsort([~np.asarray(test) for test in tests])]
