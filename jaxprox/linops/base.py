"""The interface of a linear operator, and its arithmetic."""

from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxprox.core.arrays import Scalar, as_array, in_precision, precision_of
from jaxprox.core.node import Node
from jaxprox.linops.lanczos import lanczos_bound


class Operator(Node):
    """A linear map from arrays of `input_shape` to arrays of `output_shape`, as a pytree.

    `A(x)` and `A @ x` apply it. `A @ B`, `c * A`, `-A`, `A.H` and `A.T` are operators too.

    Examples:
        >>> from jaxprox import linops
        >>> A = 2 * linops.Dense([[1.0, 1.0, 0.0]]) @ linops.Mask([True, False, True])
        >>> print(A([1.0, 2.0, 3.0]), A.H([1.0]))
        [2.] [2. 0. 0.]
    """

    # Subclasses write `forward` and `backward` for a bound operator and a JAX array of the right shape.
    # Both return the precision of their argument. A real operator takes complex arguments too.
    # The results of arithmetic are subclasses, so the methods that build them import them late.

    __array_ufunc__: ClassVar[None] = None

    @property
    def input_shape(self) -> tuple[int, ...]:
        """The shape of x."""
        raise NotImplementedError

    @property
    def output_shape(self) -> tuple[int, ...]:
        """The shape of Ax."""
        raise NotImplementedError

    @property
    def dtype(self) -> np.dtype | None:
        """The dtype of the operator's data, or None if it has none that should set a solve's precision."""
        return None

    @property
    def unitary(self) -> bool:
        """Whether AᴴA = AAᴴ = I is known to hold, whatever the values of the leaves."""
        return False

    def forward(self, x: Array) -> Array:
        """Ax."""
        raise NotImplementedError

    def backward(self, y: Array) -> Array:
        """Aᴴy."""
        raise NotImplementedError

    def bind(self, x: Any) -> Self:
        """The operator made ready for arrays with the dtype of `x`, with closed-over values as leaves."""
        return self

    def norm_bound(self) -> Array:
        """An upper bound on the spectral norm ‖A‖₂, at most 2% above it. Its derivative is zero.

        Where the norm has a closed form, this is the norm itself, up to rounding. Otherwise it is 1.02
        times a Lanczos estimate, from about 60 to 80 products with each of A and Aᴴ. The estimate never
        exceeds the norm by more than rounding. In exact arithmetic, for any given A, the result is below
        the norm for at most one random start vector in 10⁹. The start has a fixed seed, so calls agree.
        """
        example = jax.ShapeDtypeStruct(self.input_shape, self._precision())
        return _norm_bound(self.bind(example), example.dtype)

    def _norm(self, real: np.dtype) -> Scalar:
        """`norm_bound` of a bound operator, computed in the precision `real`. Closed forms override it."""
        return lanczos_bound(self.forward, self.backward, self.input_shape, real)

    def _precision(self, *arguments: Any) -> np.dtype:
        return precision_of(*arguments, *([] if self.dtype is None else [self]))

    def __call__(self, x: Any) -> Array:
        """Ax, in the precision of x, for any array of shape `input_shape`."""
        if isinstance(x, Operator):
            raise TypeError("`x` must be an array; got an operator. To compose two operators, write `A @ B`.")
        x = as_array(x, "x")
        if x.shape != self.input_shape:
            raise ValueError(
                f"`x` has shape {x.shape}, but this {type(self).__name__} takes shape {self.input_shape}. "
                "Reshape it, or use `jax.vmap` for a batch."
            )
        x = in_precision(x, self._precision(x))
        return _apply(self.bind(x), x)

    def __matmul__(self, other: Any) -> Any:
        """Ax for an array of shape `input_shape`. The composition for an operator or any other matrix."""
        from jaxprox.linops.algebra import Composition
        from jaxprox.linops.convert import as_operator
        from jaxprox.linops.sparse import is_sparse_matrix

        if not (callable(other) or is_sparse_matrix(other)):
            other = as_array(other, "x")
            if other.ndim != 2 or len(self.input_shape) != 1:
                return self(other)
        return Composition(self, as_operator(other, "B"))

    def __rmatmul__(self, other: Any) -> "Operator":
        from jaxprox.linops.convert import as_operator

        return as_operator(other) @ self

    def __mul__(self, factor: Scalar) -> "Operator":
        from jaxprox.linops.algebra import Scaled

        if isinstance(factor, Operator) or as_array(factor, "factor").ndim:
            raise TypeError(
                f"`*` scales an operator by a scalar; got a {type(factor).__name__} that is not one. "
                "Use `@` to apply or compose, and `linops.Mask` for entrywise weights."
            )
        return Scaled(factor, self)

    __rmul__ = __mul__

    def __neg__(self) -> "Operator":
        return -1.0 * self

    @property
    def H(self) -> "Operator":
        """The adjoint, or conjugate transpose."""
        from jaxprox.linops.algebra import Adjoint

        return Adjoint(self)

    @property
    def T(self) -> "Operator":
        """The transpose, which is the adjoint if the operator is real."""
        from jaxprox.linops.algebra import Transpose

        return Transpose(self)


@jax.jit
def _apply(operator: Operator, x: Array) -> Array:
    return operator.forward(x)


@jax.jit(static_argnums=1)
def _norm_bound(operator: Operator, real: np.dtype) -> Array:
    return jnp.asarray(lax.stop_gradient(operator)._norm(real), real)
