"""A matrix-free operator from a linear JAX function."""

from collections.abc import Callable, Iterator
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxprox.inputs.node import static
from jaxprox.inputs.ranges import Range, Rule, enforce
from jaxprox.linops.grid import OnGrid, read_sizes
from jaxprox.numerics.dtypes import in_precision, is_complex, is_inexact, is_traced, precision_of
from jaxprox.tracing.staging import Staged, per_device, stage

# NaN in the function's data is not an offset, and is left for the solver to report.
_NO_OFFSET = Range(lambda v: (v == 0) | (v != v), "linear, with no constant term: its value at 0 must be 0")


class FromFunction(OnGrid):
    """The operator x ↦ function(x). JAX derives its adjoint, and no matrix is formed.

    The function may close over arrays or tracers, and derivatives reach them. A nonlinear function raises
    an error. So does one with a constant term, unless its data are traced: then a solve fails.

    Args:
        function: A linear JAX function from one array to one array. If it is linear over the reals only,
            as `jnp.conj` is, the adjoint is that of the real inner product.
        input_shape: The shape of x.
        dtype: The dtype to call the function with, if it takes only one. A real function is then applied
            to the two parts of a complex x in turn. By default it is called with the dtype of x.

    Examples:
        >>> import jax.numpy as jnp
        >>> from jaxprox import linops
        >>> A = linops.FromFunction(jnp.cumsum, 3)
        >>> print(A([1.0, 1.0, 1.0]), A.H([1.0, 1.0, 1.0]))
        [1. 2. 3.] [3. 2. 1.]
    """

    function: Any
    result_shape: tuple[int, ...] = static()
    given_dtype: np.dtype | None = static()
    staged_dtypes: tuple[np.dtype, np.dtype] | None = static()  # of the argument and the result, once bound

    def __init__(self, function: Callable[[Array], Array], input_shape: Any, dtype: Any = None) -> None:
        if not callable(function):
            raise TypeError(
                f"`function` must be callable; got {type(function).__name__}. "
                "For a matrix, use `linops.as_operator`."
            )
        if dtype is not None and not jnp.issubdtype(dtype, jnp.inexact):
            raise TypeError(f"`dtype` must be a real or complex floating dtype, or None; got {dtype!r}.")
        # A callable pytree keeps its leaves. Any other function joins the tree's structure.
        self.function = jax.tree_util.Partial(function) if jax.tree_util.all_leaves([function]) else function
        self.shape, self.staged_dtypes = read_sizes(input_shape, "input_shape"), None
        self.given_dtype = None if dtype is None else jax.dtypes.canonicalize_dtype(dtype)
        bound = self.bind(jax.ShapeDtypeStruct(self.shape, self._precision()))
        self.result_shape = bound.result_shape
        bound._require_linear()

    @property
    def output_shape(self) -> tuple[int, ...]:
        return self.result_shape

    @property
    def dtype(self) -> np.dtype | None:
        return self.given_dtype

    def bind(self, x: Any) -> Self:
        if self.staged_dtypes is not None:
            return self
        dtype = self.given_dtype
        if dtype is None:
            dtype = np.result_type(precision_of(x), np.complex64) if is_complex(x) else precision_of(x)
        try:
            staged, result = stage(self.function, jax.ShapeDtypeStruct(self.shape, dtype))
        except (TypeError, ValueError) as error:
            error.add_note(
                f"FromFunction traced `function` on shape {self.shape} and dtype {dtype}. It must be written "
                "in JAX and accept that array. If it takes only one dtype, pass that as `dtype`."
            )
            raise
        if not (isinstance(result, jax.ShapeDtypeStruct) and is_inexact(result) and result.size):
            raise TypeError(f"`function` must return one floating array, not empty; got {result}.")
        return self.replace(function=staged, result_shape=result.shape, staged_dtypes=(dtype, result.dtype))

    def _require_linear(self) -> None:
        try:
            jax.eval_shape(self._transpose, jax.ShapeDtypeStruct(self.result_shape, self._dtypes[1]))
        except (AssertionError, NotImplementedError, TypeError, ValueError) as error:
            raise ValueError(
                "FromFunction: `function` must be linear, but JAX cannot transpose it. Remove any nonlinear "
                "step, `while_loop` or callback, and pass `unique_indices=True` to `.at[...].set`. "
                "For a nonlinear model, pass the whole objective to `solve` as a function."
            ) from error
        if not is_traced(self):
            with jax.ensure_compile_time_eval():
                for rule in self.rules():
                    enforce(rule, "FromFunction")
                if _fails_to_scale(self.function, self.shape, self._dtypes[0]):
                    raise ValueError(
                        "FromFunction: `function` must be linear, but doubling x does not double its value. "
                        "Remove any rounding or cast to integers."
                    )

    def rules(self) -> Iterator[Rule]:
        if self.staged_dtypes is not None:
            yield Rule("function", _NO_OFFSET, (_at_zero(self.function, self.shape, self._dtypes[0]),))

    @property
    def _dtypes(self) -> tuple[np.dtype, np.dtype]:
        if self.staged_dtypes is None:
            raise TypeError("This FromFunction is not bound. Call `A(x)` or `A.H(y)`, or use `A.bind(x)`.")
        return self.staged_dtypes

    def _transpose(self, y: Array) -> Array:
        """The adjoint for the real inner product, between the staged dtypes."""
        example = jax.ShapeDtypeStruct(self.shape, self._dtypes[0])
        y = y if jnp.issubdtype(self._dtypes[1], jnp.complexfloating) else y.real

        def transposed(function: Staged, y: Array) -> Array:
            return jax.linear_transpose(function, example)(y)[0]

        return jnp.conj(per_device(transposed, self.function, jnp.conj(y).astype(self._dtypes[1])))

    def forward(self, x: Array) -> Array:
        dtype, real = self._dtypes[0], precision_of(x)
        if is_complex(x) and dtype.kind != "c":
            return self.forward(x.real).astype(x.dtype) + 1j * self.forward(x.imag).astype(x.dtype)
        return in_precision(self.function(x.astype(dtype)), real)

    def backward(self, y: Array) -> Array:
        real = precision_of(y)
        x = in_precision(self._transpose(y), real)
        if is_complex(x) or not (is_complex(y) or self._dtypes[1].kind == "c"):
            return x
        # Staged for a real x, the transpose gives Re(Aᴴy). The imaginary part is Re(Aᴴ(−iy)).
        rotated = lax.complex(y.imag, -y.real)
        return lax.complex(x, in_precision(self._transpose(rotated), real))


@jax.jit(static_argnums=(1, 2))
def _at_zero(function: Staged, shape: tuple[int, ...], dtype: np.dtype) -> Array:
    return function(jnp.zeros(shape, dtype))


@jax.jit(static_argnums=(1, 2))
def _fails_to_scale(function: Staged, shape: tuple[int, ...], dtype: np.dtype) -> Array:
    """JAX transposes a cast to integers without complaint, to zero. Only a trial shows it."""
    x = jax.random.normal(jax.random.key(0), shape, dtype)
    once, twice = lax.map(function, jnp.stack([x, 2 * x]))
    return jnp.max(jnp.abs(twice - 2 * once)) > 1e-2 * jnp.max(jnp.abs(twice))
