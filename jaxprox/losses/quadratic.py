"""The general quadratic."""

from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxprox.inputs.arrays import as_array, as_flag
from jaxprox.inputs.node import static
from jaxprox.linops import Dense, Operator, as_operator
from jaxprox.numerics import trees
from jaxprox.numerics.dtypes import PyTree, is_complex, is_inexact, precision_of, stored
from jaxprox.problem.loss import Loss
from jaxprox.problem.smooth import Curvature, Evaluation, check_shapes


class Quadratic(Loss):
    """f(x) = ½xᵀQx + cᵀx, or its real part ½xᴴQx + cᴴx for complex data.

    Only the symmetric part of Q counts. A dense or SciPy matrix is symmetrised once. Any other operator is
    applied in both directions at each step, unless `symmetric` vouches for it.

    Args:
        Q: A square dense array, sparse matrix or operator from `linops`.
        c: The linear coefficients. Default: zeros.
        symmetric: Whether Q is known to be symmetric (Hermitian). It is then used as it is, unchecked.

    Examples:
        >>> f = losses.Quadratic([[2.0, 0.0], [0.0, 2.0]], [-1.0, 0.0])
        >>> jaxprox.solve(f, prox.Simplex()).x.round(4).tolist()
        [0.75, 0.25]
    """

    Q: Operator
    c: Any
    symmetric: bool = static()

    quadratic = True
    free_gradient = True

    def __init__(self, Q: Any, c: Any = None, *, symmetric: bool = False) -> None:
        symmetric = as_flag(symmetric, "symmetric")
        if hasattr(Q, "tocoo") and Q.shape == Q.shape[::-1] and not symmetric:
            Q = Q.tocoo()
            if not is_inexact(Q):  # `astype` would first sum entries at one place, as integers
                floats = Q.data.astype(precision_of(*([] if c is None else [as_array(c, "c")])))
                Q = type(Q)((floats, (Q.row, Q.col)), shape=Q.shape)
            Q = Q.tocsr()
            Q, symmetric = Q * 0.5 + Q.conj().T * 0.5, True
        operator = as_operator(Q, "Q")
        shape = operator.input_shape
        if operator.output_shape != shape:
            raise ValueError(
                f"Quadratic: `Q` must be square; it maps shape {shape} to {operator.output_shape}. "
                "For ½‖Ax − b‖², use `LeastSquares`."
            )
        c = np.zeros(shape, bool) if c is None else as_array(c, "c")
        if c.shape != shape:
            raise ValueError(
                f"Quadratic: `c` has shape {c.shape}, but `Q` takes shape {shape}. Pass that shape."
            )
        data = [item for item in (operator, c) if item.dtype is not None]
        real = precision_of(*data)
        if isinstance(operator, Dense):
            values = stored(operator.values, real)
            operator = operator.replace(values=values if symmetric else _hermitian_part(values))
            symmetric = True
        dtype = np.result_type(real, np.complex64) if any(map(is_complex, data)) else real
        self.Q, self.c, self.symmetric = operator, stored(c.astype(dtype), real), symmetric

    @property
    def dtype(self) -> np.dtype:
        return self.c.dtype

    @property
    def template(self) -> PyTree:
        return jax.ShapeDtypeStruct(self.c.shape, self.dtype)

    @property
    def stored_matrix(self) -> Dense | None:
        return self.Q if isinstance(self.Q, Dense) else None

    def bind(self, x: PyTree) -> Self:
        check_shapes(x, self.template, "Quadratic", "Leave `x0` out to start from zeros.")
        return self.replace(Q=self.Q.bind(x))

    def restrict(self, rows: Array) -> Self:
        assert self.stored_matrix is not None
        return self.replace(
            Q=self.stored_matrix.replace(values=self.stored_matrix.values[rows][:, rows]), c=self.c[rows]
        )

    def image(self, x: Array) -> Array:
        product = self.Q.forward(x) if self.symmetric else (self.Q.forward(x) + self.Q.backward(x)) / 2
        return product if is_complex(x) else product.real

    def evaluate(self, x: Array, image: Array) -> Evaluation:
        c = (self.c if is_complex(x) else self.c.real).astype(x.dtype)
        return trees.inner(image / 2 + c, x), lambda: image + c

    def lipschitz_bound(self) -> Array:
        return self.Q.norm_bound().astype(precision_of(self))

    def curvature(self, x: Array) -> Curvature | None:
        if self.stored_matrix is None:
            return None
        return Curvature(jnp.abs(jnp.diagonal(self.stored_matrix.values)).astype(trees.real_dtype(x)))


@jax.jit
def _hermitian_part(values: Array) -> Array:
    return values / 2 + jnp.conj(values.T) / 2
