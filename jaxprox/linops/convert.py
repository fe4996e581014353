"""Reading whatever a user passes as a matrix."""

from typing import Any

from jaxprox.linops.base import Operator
from jaxprox.linops.dense import Dense
from jaxprox.linops.entries import is_sparse_matrix
from jaxprox.linops.sparse import Sparse


def as_operator(A: Any, name: str = "A") -> Operator:
    """An operator for a dense array, a sparse matrix or an operator. Errors call the argument `name`."""
    if isinstance(A, Operator):
        return A
    if callable(A):
        raise TypeError(
            f"`{name}` must be a matrix or an operator from `jaxprox.linops`; got {type(A).__name__}. "
            "Wrap a linear JAX function in `linops.FromFunction`."
        )
    try:
        return Sparse(A) if is_sparse_matrix(A) else Dense(A)
    except (TypeError, ValueError) as error:
        raise type(error)(str(error).replace("`A", f"`{name}")) from None
