"""Choose how to factor the linear step."""

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from cvxpsd.backends.admm.compiler.form import Form
from cvxpsd.backends.admm.linear.by_source import BySource, band_width
from cvxpsd.backends.admm.linear.by_wave import ByWave
from cvxpsd.backends.admm.linear.sparse_factor import SparseFactor
from cvxpsd.backends.admm.x_update import System

_WIDEST_BAND = 24  # past which a step size for each bin costs more time than it saves
_MOST_COLUMNS = 32  # in one row; a band across that many sources would be nearly full


def system_for(form: Form, lam: float) -> System:
    """The cheapest that the structure of K allows."""
    operator = form.whole.operator
    if form.cones is not None:
        return SparseFactor(operator, form.columns.size, form.cones.p / lam, form.cones.c / lam)
    if form.period == 1:
        return SparseFactor(operator, form.columns.size)
    by_column = operator.by_wave[0]
    most_in_a_row, apart = np.bincount(by_column.row).max(initial=0), np.arange(form.width)
    if most_in_a_row > _MOST_COLUMNS:
        return SparseFactor(operator, form.columns.size)
    if most_in_a_row == 1 and band_width(operator, apart) <= _WIDEST_BAND:  # no graph is needed
        return BySource(operator, apart)
    first, second = (by_column.column[each] for each in by_column.pairs)
    links = sparse.csr_array((np.ones(len(first)), (first, second)), (form.width,) * 2)
    sets = csgraph.connected_components(links, directed=False)[1].astype(int)
    if band_width(operator, sets) <= _WIDEST_BAND:
        return BySource(operator, sets)
    return ByWave(operator, csgraph.reverse_cuthill_mckee(links, symmetric_mode=True))
