"""Shifting the columns of a matrix towards zero, for a loss that such a shift leaves as it is.

A column whose mean dwarfs its spread loses its digits in Ax. Each is shifted by the point of its range that
is nearest to zero. Unlike the mean, that makes no entry larger, whatever the rows that are later left out
hold, and it fills no zero of a sparse matrix.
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


def _shifts(values: Any, counted: np.ndarray, xp: Any) -> Any:
    """For each column, that point for its finite entries in the rows that are `counted`."""
    known = xp.isfinite(values) & counted[:, None]
    least, most = xp.where(known, values, np.inf).min(axis=0), xp.where(known, values, -np.inf).max(axis=0)
    return xp.where(least > most, 0, xp.where(least > 0, least, xp.minimum(most, 0)))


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
        shifts = _shifts(values, _counted(weights, len(values)), xp)
        return values - (lax.stop_gradient(shifts) if is_traced(shifts) else shifts)[None]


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
