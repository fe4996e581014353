"""The operators that `A @ B`, `c * A`, `A.H` and `A.T` return."""

from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxprox.core.arrays import Scalar, in_precision, is_inexact
from jaxprox.core.node import FINITE_COMPLEX, scalar
from jaxprox.linops.base import Operator
from jaxprox.linops.support import promote


class Composition(Operator):
    """x ↦ outer(inner(x))."""

    outer: Operator
    inner: Operator

    def __post_init__(self) -> None:
        if self.outer.input_shape != self.inner.output_shape:
            raise ValueError(
                f"In `A @ B`, A takes shape {self.outer.input_shape}, but B gives shape "
                f"{self.inner.output_shape}. To reshape between them, use `linops.FromFunction`."
            )

    @property
    def input_shape(self) -> tuple[int, ...]:
        return self.inner.input_shape

    @property
    def output_shape(self) -> tuple[int, ...]:
        return self.outer.output_shape

    @property
    def dtype(self) -> np.dtype | None:
        floating = [part for part in (self.outer, self.inner) if part.dtype is not None and is_inexact(part)]
        dtypes: list[Any] = [part.dtype for part in floating]
        return np.result_type(*dtypes) if dtypes else None

    @property
    def unitary(self) -> bool:
        return self.outer.unitary and self.inner.unitary

    def forward(self, x: Array) -> Array:
        return self.outer.forward(self.inner.forward(x))

    def backward(self, y: Array) -> Array:
        return self.inner.backward(self.outer.backward(y))

    def bind(self, x: Any) -> Self:
        return self.replace(outer=self.outer.bind(x), inner=self.inner.bind(x))

    def _norm(self, real: np.dtype) -> Scalar:
        # The product of the norms is tight with a unitary factor. Otherwise it can be far too large.
        if self.outer.unitary:
            return self.inner._norm(real)
        return self.outer._norm(real) if self.inner.unitary else super()._norm(real)


class Scaled(Operator):
    """x ↦ factor·operator(x)."""

    factor: Scalar = scalar(FINITE_COMPLEX)
    operator: Operator

    @property
    def input_shape(self) -> tuple[int, ...]:
        return self.operator.input_shape

    @property
    def output_shape(self) -> tuple[int, ...]:
        return self.operator.output_shape

    @property
    def dtype(self) -> np.dtype | None:
        if jnp.iscomplexobj(self.factor):
            return np.result_type(self.operator._precision(), np.complex64)
        return self.operator.dtype

    def forward(self, x: Array) -> Array:
        factor, y = promote(self.factor, self.operator.forward(x))
        return factor * y

    def backward(self, y: Array) -> Array:
        factor, y = promote(self.factor, y)
        return self.operator.backward(jnp.conj(factor) * y)

    def bind(self, x: Any) -> Self:
        return self.replace(operator=self.operator.bind(x))

    def _norm(self, real: np.dtype) -> Scalar:
        return in_precision(jnp.abs(self.factor), real) * self.operator._norm(real)


class _Reversed(Operator):
    """What the adjoint and the transpose have in common."""

    operator: Operator

    @property
    def input_shape(self) -> tuple[int, ...]:
        return self.operator.output_shape

    @property
    def output_shape(self) -> tuple[int, ...]:
        return self.operator.input_shape

    @property
    def dtype(self) -> np.dtype | None:
        return self.operator.dtype

    @property
    def unitary(self) -> bool:
        return self.operator.unitary

    def bind(self, x: Any) -> Self:
        return self.replace(operator=self.operator.bind(x))

    def _norm(self, real: np.dtype) -> Scalar:
        return self.operator._norm(real)


class Adjoint(_Reversed):
    """y ↦ Aᴴy."""

    def forward(self, x: Array) -> Array:
        return self.operator.backward(x)

    def backward(self, y: Array) -> Array:
        return self.operator.forward(y)

    @property
    def H(self) -> Operator:
        return self.operator


class Transpose(_Reversed):
    """y ↦ Aᵀy."""

    def forward(self, x: Array) -> Array:
        return jnp.conj(self.operator.backward(jnp.conj(x)))

    def backward(self, y: Array) -> Array:
        return jnp.conj(self.operator.forward(jnp.conj(y)))

    @property
    def T(self) -> Operator:
        return self.operator
