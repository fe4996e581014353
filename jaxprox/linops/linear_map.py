"""What a linear operator can do. `Operator` adds the arithmetic."""

from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxprox.inputs.arrays import as_array
from jaxprox.inputs.node import Node
from jaxprox.linalg.operator_norms import lanczos_bound
from jaxprox.numerics.dtypes import Scalar, in_precision, precision_of


class LinearMap(Node):
    """`forward` and `backward` see a bound map, and a JAX array of the right shape.

    Both return the precision of their argument. A real map takes complex arguments too.
    """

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

    def magnitudes(self, power: int) -> "LinearMap | None":
        """The map whose nonzero entries are the moduli of this one's to this power, if they are known."""
        return None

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
        if isinstance(x, LinearMap):
            raise TypeError("`x` must be an array; got an operator. To compose two operators, write `A @ B`.")
        x = as_array(x, "x")
        if x.shape != self.input_shape:
            raise ValueError(
                f"`x` has shape {x.shape}, but this {type(self).__name__} takes shape {self.input_shape}. "
                "Reshape it, or use `jax.vmap` for a batch."
            )
        x = in_precision(x, self._precision(x))
        return _apply(self.bind(x), x)


@jax.jit
def _apply(operator: LinearMap, x: Array) -> Array:
    return operator.forward(x)


@jax.jit(static_argnums=1)
def _norm_bound(operator: LinearMap, real: np.dtype) -> Array:
    return jnp.asarray(lax.stop_gradient(operator)._norm(real), real)
