"""`Operator`, with the operators that its arithmetic gives. They refer to each other, and so share a file."""

from typing import Any, ClassVar, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxprox.inputs.arrays import as_array
from jaxprox.inputs.node import forwarded, scalar
from jaxprox.inputs.ranges import FINITE_COMPLEX
from jaxprox.linops.dense import DenseMatrix
from jaxprox.linops.entries import is_sparse_matrix
from jaxprox.linops.linear_map import LinearMap
from jaxprox.linops.sharded import ShardedMatrix, sharding_of
from jaxprox.linops.sparse import SparseMatrix
from jaxprox.numerics.dtypes import Scalar, in_precision, is_inexact, promote


class Operator(LinearMap):
    """A linear map from arrays of `input_shape` to arrays of `output_shape`, as a pytree.

    `A(x)` and `A @ x` apply it. `A @ B`, `c * A`, `-A`, `A.H` and `A.T` are operators too. For your own, use
    `FromFunction`, or write a subclass with `input_shape`, `output_shape`, `forward` and `backward`.

    Examples:
        >>> from jaxprox import linops
        >>> A = 2 * linops.Dense([[1.0, 1.0, 0.0]]) @ linops.Mask([True, False, True])
        >>> print(A([1.0, 2.0, 3.0]), A.H([1.0]))
        [2.] [2. 0. 0.]
    """

    __array_ufunc__: ClassVar[None] = None

    def __matmul__(self, other: Any) -> Any:
        """Ax for an array of shape `input_shape`. The composition for an operator or any other matrix."""
        if not (callable(other) or is_sparse_matrix(other)):
            other = as_array(other, "x")
            if other.ndim != 2 or len(self.input_shape) != 1:
                return self(other)
        return Composition(self, as_operator(other, "B"))

    def __rmatmul__(self, other: Any) -> "Operator":
        return as_operator(other) @ self

    def __mul__(self, factor: Scalar) -> "Operator":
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
        return Adjoint(self)

    @property
    def T(self) -> "Operator":
        """The transpose, which is the adjoint if the operator is real."""
        return Transpose(self)


class Dense(DenseMatrix, Operator):
    """A dense matrix. Losses wrap arrays in it themselves.

    Args:
        A: A 2-D array, or anything NumPy reads as one.
    """

    __init__ = DenseMatrix.__init__


class Sparse(SparseMatrix, Operator):
    """A sparse matrix, which is never made dense. Losses wrap sparse input in it themselves.

    The fast layout is built on the host, so it needs a concrete pattern; the values may be traced. Build
    the operator, or the loss, outside `jit` and pass it in. A traced pattern works too, more slowly.

    Args:
        A: A SciPy sparse matrix or array in any format, a `BCOO` or a `BCSR`. Entries at one place are
            summed as floats, whatever their dtype.
    """

    __init__ = SparseMatrix.__init__


class ShardedSparse(ShardedMatrix, Operator):
    """A sparse matrix split by rows over a mesh. Each device holds only the entries of its own rows.

    Build it outside `jit`, and pass it in. On several hosts, each passes the same whole matrix.

    Args:
        A: A concrete matrix of any kind that `Sparse` takes, with any number of rows.
        sharding: A `NamedSharding` that splits the first axis, as for a dense matrix.

    Examples:
        >>> import scipy.sparse
        >>> mesh = jax.make_mesh((jax.device_count(),), ("parts",))
        >>> split = jax.NamedSharding(mesh, jax.sharding.PartitionSpec("parts"))
        >>> print(linops.ShardedSparse(2 * scipy.sparse.eye_array(3), split)([1.0, 2.0, 3.0]))
        [2. 4. 6.]
    """

    __init__ = ShardedMatrix.__init__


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
        if not is_sparse_matrix(A):
            return Dense(A)
        return Sparse(A) if (sharding := sharding_of(A)) is None else ShardedSparse(A, sharding)
    except (TypeError, ValueError) as error:
        raise type(error)(str(error).replace("`A", f"`{name}")) from None


class Composition(Operator):
    """x ↦ outer(inner(x))."""

    outer: Operator
    inner: Operator

    input_shape = forwarded("inner.input_shape")
    output_shape = forwarded("outer.output_shape")

    def __post_init__(self) -> None:
        if self.outer.input_shape != self.inner.output_shape:
            raise ValueError(
                f"In `A @ B`, A takes shape {self.outer.input_shape}, but B gives shape "
                f"{self.inner.output_shape}. To reshape between them, use `linops.FromFunction`."
            )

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

    input_shape = forwarded("operator.input_shape")
    output_shape = forwarded("operator.output_shape")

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

    input_shape = forwarded("operator.output_shape")
    output_shape = forwarded("operator.input_shape")
    dtype = forwarded("operator.dtype")
    unitary = forwarded("operator.unitary")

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
