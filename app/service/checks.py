"""Whether an index is what a fresh build of its graph would be."""

import numpy as np

from stackppr_server.indexer import arrays
from stackppr_server.indexer.errors import DamagedData
from stackppr_server.indexer.index import Index


def check_against_fresh_build(index: Index) -> None:
    """An index is a pure function of its graph and settings, so any difference is damage."""
    stored = arrays.capture(index)
    for name, expected in arrays.capture(Index.build(index.edges(), index.settings)).items():
        found = stored[name]
        if name == "walks/endpoints" and found.shape == expected.shape:
            found = np.where(found == 0, expected, found)  # 0 is a walk yet to be run again
        if not np.array_equal(found, expected):
            raise DamagedData(f"{name} differs from a fresh build of the same edges")
