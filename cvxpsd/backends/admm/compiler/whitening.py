"""A better basis for the user's own variables, if they enter through a badly conditioned one.

With plain powers as a basis, say, the x-update could not move along the weak directions, and a
small dual residual would not mean that x is near its best. So each set of linked columns of K is
made orthonormal: x = basis · x′.
"""

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse import csgraph

_WELL_CONDITIONED = 30.0  # a condition number that needs no new basis
_RANK_TOLERANCE = 1e-12  # of the largest singular value: a weaker direction is rounding error
_MAX_ENTRIES = 2**22  # of a set's dense matrix


def whitening(matrix: sparse.csr_array, columns: NDArray) -> sparse.csr_array | None:
    """The basis for all of x, which changes only these `columns` of K; or None, if none need it."""
    own = sparse.csc_array(matrix[:, columns])
    count, labels = csgraph.connected_components(abs(own.T) @ abs(own), directed=False)
    diagonal = np.ones(matrix.shape[1])
    entries = []
    for label in np.flatnonzero(np.bincount(labels, minlength=count) > 1):
        members = np.flatnonzero(labels == label)
        block = own[:, members]
        rows = np.unique(block.indices)
        if len(rows) * len(members) > _MAX_ENTRIES:
            continue
        _, values, vectors = np.linalg.svd(block[rows].toarray(), full_matrices=False)
        kept = values > _RANK_TOLERANCE * values[0]
        if values[0] < _WELL_CONDITIONED * values[kept][-1]:
            continue
        basis = sparse.coo_array(vectors[kept].T / values[kept])
        at = columns[members]
        entries.append((basis.data, at[basis.row], at[basis.col]))
        diagonal[at] = 0
    if not entries:
        return None
    value, row, column = map(np.concatenate, zip(*entries, strict=True))
    changed = sparse.csr_array((value, (row, column)), (len(diagonal),) * 2)
    return sparse.csr_array(sparse.diags_array(diagonal) + changed)
