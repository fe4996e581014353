"""The matrix that a plain function multiplies by, in the storage that the built-in losses use."""

from typing import Any

import jax
import jax.numpy as jnp
from jax.experimental import sparse

from jaxprox.linops.dense import DenseMatrix
from jaxprox.linops.matrix import Matrix
from jaxprox.linops.sparse import SparseMatrix
from jaxprox.numerics.dtypes import is_traced
from jaxprox.tracing.jaxprs import StoredMatrix
from jaxprox.tracing.staging import Staged


def matrix_of(staged: Staged, stored: StoredMatrix, dtype: Any) -> Matrix:
    """The matrix, with a row for each sample. A sparse one gets its fast layout if its pattern is known."""
    arrays = staged.part(stored.arrays)
    if stored.storage == "dense":
        values = arrays([])[0].astype(dtype)
        return DenseMatrix(values.T if stored.transposed else values)
    with jax.ensure_compile_time_eval():
        values, *pattern = arrays([])
        if not is_traced(pattern):
            pattern = jax.device_get(pattern)
        if stored.transposed:
            pattern = [pattern[0][:, ::-1]]
        shape = stored.shape[::-1] if stored.transposed else stored.shape
        kind: Any = sparse.BCOO if stored.storage == "bcoo" else sparse.BCSR
        return SparseMatrix(kind((jnp.asarray(values, dtype), *pattern), shape=shape))
