"""Shifting the columns of a matrix towards zero, for a loss that such a shift leaves as it is.

A column whose mean dwarfs its spread loses its digits in Ax. Each is shifted by the point of its range that
is nearest to zero. Unlike the mean, that makes no entry larger, whatever the rows that are later left out
hold, and it fills no zero of a sparse matrix.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxprox.linops import Dense, Operator, as_operator
from jaxprox.numerics.dtypes import is_complex, is_inexact, is_traced


def _shifts(values: Any, counted: np.ndarray, xp: Any) -> Any:
    """For each column, that point for its finite entries in the rows that are `counted`."""
    known = xp.isfinite(values) & counted[:, None]
    least, most = xp.where(known, values, np.inf).min(axis=0), xp.where(known, values, -np.inf).max(axis=0)
    return xp.where(least > most, 0, xp.where(least > 0, least, xp.minimum(most, 0)))


def _dense(values: Any, counted: np.ndarray) -> Any:
    xp: Any = np if isinstance(values, np.ndarray) else jnp
    with jax.ensure_compile_time_eval():
        if not is_inexact(values) or values.dtype.itemsize < 4:
            values = values.astype(np.float32 if is_inexact(values) else float)
        shifts = _shifts(values, counted, xp)
        return values - (lax.stop_gradient(shifts) if is_traced(shifts) else shifts)[None]


def _sparse(A: Any, counted: np.ndarray) -> Any:
    """A SciPy matrix. Only the columns with an entry in each counted row can have a shift."""
    A = A.tocsc(copy=True) if is_inexact(A) else A.astype(float).tocsc()
    A.sum_duplicates()
    for column in np.flatnonzero(np.diff(A.indptr) >= counted.sum()):
        entries = slice(*A.indptr[column : column + 2])
        own = counted[A.indices[entries]]
        if own.sum() == counted.sum():
            A.data[entries] -= _shifts(A.data[entries, None], own, np)
    return A


def near_zero(A: Any, weights: Any) -> Operator:
    """`A` as an operator, with its columns shifted if it is a real dense or SciPy matrix.

    Traced weights are not read, so that a batch of them shares one matrix.
    """

    def counted(rows: int) -> np.ndarray:
        if (
            weights is None
            or is_traced(weights)
            or weights.shape != (rows,)
            or not np.any(np.asarray(weights))
        ):
            return np.ones(rows, bool)
        return np.asarray(weights) != 0

    if hasattr(A, "tocsc") and len(A.shape) == 2 and min(A.shape) and not is_complex(A):
        return as_operator(_sparse(A, counted(A.shape[0])))
    operator = as_operator(A)
    if isinstance(operator, Dense) and not is_complex(operator):
        return operator.replace(values=_dense(operator.values, counted(operator.shape[0])))
    return operator
