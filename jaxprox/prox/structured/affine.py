"""A system of linear equations as a constraint."""

import dataclasses
from collections.abc import Iterator
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxprox.inputs.arrays import as_array, as_number
from jaxprox.inputs.ranges import FINITE_COMPLEX, Range, Rule, enforce
from jaxprox.linops.entries import is_sparse_matrix
from jaxprox.numerics import trees
from jaxprox.numerics.dtypes import PyTree, in_precision, is_complex, is_traced, precision_of
from jaxprox.numerics.trees import flatten
from jaxprox.problem.term import Term
from jaxprox.prox.pieces import at_most, indicator, norms
from jaxprox.prox.structured.derivatives import product
from jaxprox.prox.structured.hyperplane import null_part

_CONSISTENT = Range(
    lambda miss: miss <= jnp.finfo(miss.dtype).eps ** 0.5,
    "in the range of `A`, or the set is empty: the relative residual of least squares should be 0",
)


def _row_units(A: Any) -> Any:
    """The size of each row, so that the units of an equation do not decide whether it counts."""
    peaks = abs(lax.stop_gradient(A) if is_traced(A) else A).max(axis=1)
    return (peaks + (peaks == 0).astype(peaks.dtype)).astype(A.dtype)


def _pseudoinverse(A: Any, real: Any) -> Any:
    """A matrix that takes b to the least solution of Ax = b. A concrete A is factorised on the host."""
    xp: Any = jnp if is_traced(A) else np
    eps = max(float(jnp.finfo(dtype).eps) for dtype in (real, precision_of(A)))
    A = in_precision(xp.asarray(A), precision_of(A) if xp is jnp else np.float64)
    units = _row_units(A)
    cutoff = 4 * eps * max(A.shape) ** 0.5
    A = A / units[:, None]
    return (jnp.linalg.pinv(A, rtol=cutoff) if xp is jnp else np.linalg.pinv(A, cutoff)) / units[None, :]


def _miss(A: Any, b: Any, inverse: Any) -> Any:
    """How far b is from the range of A, relative to the sizes that rounding acts on."""
    xp: Any = jnp if is_traced((A, b, inverse)) else np
    real = min(map(precision_of, (A, b, inverse)), key=lambda dtype: dtype.itemsize)
    dtype = np.result_type(real, np.complex64) if is_complex(A) or is_complex(b) else real
    A, b, inverse = (xp.asarray(item).astype(dtype) for item in (A, b, inverse))
    x = (inverse * b[None, :]).sum(axis=1)
    residual = ((A * x[None, :]).sum(axis=1) - b) / _row_units(A)
    size = abs(b / _row_units(A)).max() + abs(x).max()
    return abs(residual).max() / xp.where(size > 0, size, 1)


class AffineSet(Term):
    """The constraint Ax = b, over all entries of x in a row. Equations may repeat if they agree.

    A is factorised once for each solve. Each projection then costs a few products with a matrix of its size.

    Args:
        A: A dense m×n matrix, real or complex, where n is the number of entries of x.
        b: A vector of m numbers, or a scalar for all.

    Examples:
        >>> from jaxprox import prox
        >>> h = prox.AffineSet([[1.0, 1.0, 0.0], [0.0, 0.0, 2.0]], [1.0, 4.0])
        >>> print(h.prox([0.0, 0.0, 0.0]).round(6))
        [0.5 0.5 2. ]
    """

    has_equation = True
    A: Any
    b: Any
    inverse: Any = dataclasses.field(default=None, init=False)  # set by `bind`, so that it cannot go stale

    def __post_init__(self) -> None:
        if is_sparse_matrix(self.A):
            raise TypeError(
                "`A` must be dense, as AffineSet factorises it; got a sparse matrix. Convert it first."
            )
        self.A, self.b = as_number(self.A, "A", real=False), as_number(self.b, "b", real=False)
        if np.ndim(self.A) != 2 or not self.A.size:
            raise ValueError(
                f"`A` must be a matrix with a row for each equation; got shape {np.shape(self.A)}. "
                "For one equation use `Hyperplane`."
            )
        if np.shape(self.b) not in ((), self.A.shape[:1]):
            raise ValueError(
                f"`b` must have shape {self.A.shape[:1]}, one entry a row of `A`; got {self.b.shape}."
            )
        self.b = as_array(self.b, "b")
        self.b = (jnp if is_traced(self.b) else np).broadcast_to(self.b, self.A.shape[:1])
        super().__post_init__()

    def rules(self) -> Iterator[Rule]:
        yield Rule("A", FINITE_COMPLEX, (self.A,))
        yield Rule("b", FINITE_COMPLEX, (self.b,))
        if self.inverse is not None:
            yield Rule("b", _CONSISTENT, (_miss(self.A, self.b, self.inverse),))

    def bind(self, x: PyTree) -> Self:
        if self.A.shape[1] != trees.size(x):
            raise ValueError(
                f"`A` has shape {self.A.shape}, but x has {trees.size(x)} entries. Give each a column."
            )
        kinds = {is_complex(leaf) for leaf in jax.tree.leaves(x)}
        if (is_complex(self.A) or is_complex(self.b)) and False in kinds:
            raise TypeError("`A` or `b` is complex, but x has a real leaf. Start from a complex x.")
        if len(kinds) > 1:
            raise TypeError("AffineSet needs the leaves of x to be all real or all complex; got both kinds.")
        bound = self.replace(inverse=_pseudoinverse(self.A, trees.real_dtype(x)))
        for rule in bound.rules():
            enforce(rule, "AffineSet")
        return bound

    def _system(self, x: Array) -> tuple[Array, Array, Array]:
        """A, its pseudoinverse, and the least solution."""
        A, b, inverse = (jnp.asarray(item).astype(x.dtype) for item in (self.A, self.b, self.inverse))
        least = product(inverse, b)
        return A, inverse, least + product(inverse, b - product(A, least))

    def value(self, x: PyTree) -> Array:
        flat = flatten(x)[0]
        A, _, least = self._system(flat)
        rows = A / _row_units(A)[:, None]
        size = norms(rows) * norms(flat)
        return indicator(at_most(size + norms(product(rows, flat - least)), size), x)

    def apply_prox(self, v: PyTree, step: Array) -> PyTree:
        flat, restore = flatten(v)
        A, inverse, least = self._system(flat)
        free = null_part(lambda u: product(inverse, product(A, u)), flat)
        if A.shape[0] >= flat.size:  # a set of one point must have a Jacobian of 0, and not rounding noise
            rank = jnp.sum(inverse * A.T).real
            free = jnp.where(rank > flat.size - 0.5, 0, free)
        return restore(least + free)
