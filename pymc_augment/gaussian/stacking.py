"""Join sparse matrices. SciPy's ``vstack`` and ``hstack`` can swallow a Ctrl-C.

They hand their blocks to NumPy, which asks each for its length and drops whatever that raises.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import sparse


def stacked(blocks: Sequence[Any]) -> sparse.csr_array:
    """Return some matrices of one width, each above the next."""
    parts = [sparse.csr_array(block) for block in blocks]
    lengths = np.concatenate([np.diff(part.indptr) for part in parts])
    values = np.concatenate([part.data for part in parts])
    columns = np.concatenate([part.indices for part in parts])
    starts = np.concatenate([[0], np.cumsum(lengths)])
    return sparse.csr_array((values, columns, starts), (lengths.size, parts[0].shape[1]))


def side_by_side(blocks: Sequence[Any]) -> sparse.csr_array:
    """Return some matrices of one height, each to the left of the next."""
    parts = [sparse.coo_array(block) for block in blocks]
    edges = np.cumsum([0, *(part.shape[1] for part in parts)])
    values = np.concatenate([part.data for part in parts])
    rows = np.concatenate([part.row for part in parts])
    columns = np.concatenate([part.col + edge for part, edge in zip(parts, edges, strict=False)])
    return sparse.csr_array((values, (rows, columns)), (parts[0].shape[0], edges[-1]))
