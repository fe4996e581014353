"""Reading the entries of a sparse matrix of SciPy or of JAX, whatever its format and dtypes."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax.experimental import sparse as jsparse

from jaxprox.inputs.arrays import as_array
from jaxprox.numerics.dtypes import is_complex, is_inexact, is_traced, precision_of


class Entries(NamedTuple):
    """Floating values, and their places. Values at one place count as their sum.

    A concrete pattern has no padding. In a traced one, padding is a zero in the row after the last.
    """

    values: Any
    rows: Any
    columns: Any
    integral: bool  # whether the values were given as integers or booleans


def is_sparse_matrix(A: Any) -> bool:
    """Whether `A` is a sparse matrix of SciPy or of JAX."""
    return isinstance(A, jsparse.BCOO | jsparse.BCSR) or hasattr(A, "tocoo")


def read_entries(A: Any) -> Entries:
    """The entries of `A`, as NumPy arrays unless they are traced."""
    if not is_sparse_matrix(A):
        raise TypeError(f"`A` must be a SciPy sparse matrix, a BCOO or a BCSR; got {type(A).__name__}.")
    if len(A.shape) != 2 or 0 in A.shape or getattr(A, "n_batch", 0) + getattr(A, "n_dense", 0) > 0:
        raise ValueError(
            f"`A` must be a 2-D sparse matrix, not empty, with no batch or dense axes; got shape {A.shape}. "
            "Use `jax.vmap` for a batch."
        )
    values, rows, columns = _from_scipy(A) if hasattr(A, "tocoo") else _from_jax(A)
    return Entries(_floating(values), rows, columns, not is_inexact(values))


def compressed(entries: Entries, shape: tuple[int, int]) -> Any:
    """Concrete entries as a SciPy CSR array, with duplicates summed, in the dtype to store. Zeros stay."""
    matrix = scipy.sparse.coo_array((entries.values, (entries.rows, entries.columns)), shape).tocsr()
    exact = entries.integral and np.abs(matrix.data).max(initial=0) <= 2**24  # float32 is less to read
    dtype = np.float32 if exact else jax.dtypes.canonicalize_dtype(matrix.dtype)
    matrix.data = matrix.data.astype(dtype, copy=False)
    return matrix


def numbered(entries: Entries, shape: tuple[int, int]) -> tuple[Any, jax.Array]:
    """For traced values: a SciPy CSR array of numbers from 1, and the sums that they index after a zero."""
    places, numbers = np.unique(
        entries.rows.astype(np.int64) * shape[1] + entries.columns, return_inverse=True
    )
    order = np.arange(1, len(places) + 1, dtype=np.int32)
    sums = jnp.zeros(len(places) + 1, entries.values.dtype).at[numbers + 1].add(entries.values)
    return scipy.sparse.coo_array((order, np.divmod(places, shape[1])), shape).tocsr(), sums


def _floating(values: Any) -> Any:
    """Integers would wrap, and half-precision floats overflow, when they are summed or moved to a device."""
    if not is_inexact(values):
        return values.astype(precision_of() if is_traced(values) else np.float64)
    return values if is_complex(values) or values.dtype.itemsize >= 4 else values.astype(np.float32)


def _from_scipy(A: Any) -> tuple[Any, Any, Any]:
    coo = A.tocoo()
    kept = coo.data != 0 if getattr(A, "format", None) == "bsr" else slice(None)  # zeros pad its blocks
    return as_array(coo.data, "A")[kept], coo.row[kept], coo.col[kept]


def _from_jax(A: jsparse.BCOO | jsparse.BCSR) -> tuple[Any, Any, Any]:
    pattern = [A.indices] if isinstance(A, jsparse.BCOO) else [A.indices, A.indptr]
    xp: Any = jnp if is_traced(pattern) else np
    indices = xp.asarray(A.indices)
    if isinstance(A, jsparse.BCOO):
        rows, columns = indices.T
    else:
        ends, slots = xp.asarray(A.indptr)[1:].astype(np.int32), xp.arange(len(indices), dtype=np.int32)
        rows, columns = xp.searchsorted(ends, slots, side="right"), indices
    (m, n), values = A.shape, A.data if is_traced((A.data, pattern)) else np.asarray(A.data)
    rows, columns = _normalised(rows, m, xp), _normalised(columns, n, xp)
    inside = (rows < m) & (columns < n)  # JAX pads with entries that are out of range
    if xp is np:
        return values[inside], rows[inside], columns[inside]
    values = jnp.where(inside, values, jnp.zeros((), values.dtype))
    return values, jnp.where(inside, rows, m), jnp.where(inside, columns, 0)


def _normalised(indices: Any, length: int, xp: Any) -> Any:
    """int32 indices, with negative ones counted from the end, and `length` for those out of range."""
    wide = indices.astype(np.int32) if indices.dtype.itemsize < 4 else indices
    wide = xp.where(wide < 0, wide + length, wide)
    return xp.where((wide >= 0) & (wide < length), wide, length).astype(np.int32)
