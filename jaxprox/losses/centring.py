"""Shifting the columns of a matrix towards zero, for a loss that such a shift leaves as it is.

A column that is far from zero loses its digits in Ax, and adds rounding to the gradient. Each is shifted by
about its median. Rows that are later left out may hold anything, so a limit on the shift keeps the digits of
every entry. No zero of a sparse matrix is filled.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import lax

from jaxprox.linops import Dense, Operator, as_operator
from jaxprox.linops.entries import is_sparse_matrix, read_entries
from jaxprox.numerics.dtypes import is_complex, is_inexact, is_traced
from jaxprox.tracing.devices import partitioned

_SAMPLE = 63  # rows: their median is within about a sixth of a standard deviation of the column's
_MOST_SHIFT = 16  # times the least nonzero entry, which so loses four bits at most


def _shifts(values: Any, counted: np.ndarray, xp: Any) -> Any:
    """The shift of each column, from its finite entries in the rows that are `counted`."""
    rows = np.flatnonzero(counted)
    sample = values[rows[np.linspace(0, len(rows) - 1, min(_SAMPLE, len(rows))).astype(int)]]
    medians = xp.sort(xp.where(xp.isfinite(sample), sample, 0), axis=0)[len(sample) // 2]
    least = xp.where((abs(values) > 0) & counted[:, None], abs(values), np.inf).min(axis=0)
    return xp.sign(medians) * xp.minimum(abs(medians) / _MOST_SHIFT, least) * _MOST_SHIFT


def _counted(weights: Any, rows: int) -> np.ndarray:
    """The rows to look at. Traced weights are not read, so that a batch of them shares one matrix."""
    if weights is None or is_traced(weights) or weights.shape != (rows,) or not np.asarray(weights).any():
        return np.ones(rows, bool)
    return np.asarray(weights) != 0


def _dense(values: Any, weights: Any) -> Any:
    xp: Any = np if isinstance(values, np.ndarray) else jnp
    with jax.ensure_compile_time_eval():
        if not is_inexact(values) or values.dtype.itemsize < 4:
            values = values.astype(np.float32 if is_inexact(values) else float)
        frozen = lax.stop_gradient(values) if is_traced(values) else values
        counted = _counted(weights, len(values))
        return values - partitioned(lambda values: _shifts(values, counted, xp), frozen)[None]


def _sparse(A: Any, weights: Any) -> Any:
    """Only the columns with an entry in each counted row can have a shift."""
    values, rows, columns, _ = read_entries(A)
    if is_traced((values, rows, columns)) or is_complex(values):
        return A
    counted = _counted(weights, A.shape[0])
    full = np.flatnonzero(np.bincount(columns[counted[rows]], minlength=A.shape[1]) >= counted.sum())
    if not full.size:
        return A
    shifted = scipy.sparse.csc_array((values, (rows, columns)), shape=A.shape)  # a copy, with no duplicates
    for column in full:
        entries = slice(*shifted.indptr[column : column + 2])
        own = counted[shifted.indices[entries]]
        if own.sum() == counted.sum():
            shifted.data[entries] -= _shifts(shifted.data[entries, None], own, np)
    return shifted


def near_zero(A: Any, weights: Any) -> Operator:
    """`A` as an operator, with its columns shifted if it is a real matrix that is dense or not traced."""
    operator = as_operator(_sparse(A, weights) if is_sparse_matrix(A) else A)
    if isinstance(operator, Dense) and not is_complex(operator):
        return operator.replace(values=_dense(operator.values, weights))
    return operator
