"""A plain JAX function as a smooth term."""

import functools
from collections.abc import Callable, Iterator
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxprox.inputs.arrays import as_array, as_flag
from jaxprox.inputs.node import static
from jaxprox.inputs.paths import KeyPath, named
from jaxprox.inputs.tables import is_table
from jaxprox.numerics import trees
from jaxprox.numerics.dtypes import PyTree, is_complex, is_inexact, is_traced, without_wrapping
from jaxprox.problem.smooth import Smooth
from jaxprox.tracing.devices import agree
from jaxprox.tracing.jaxprs import array_type, exchange_axes
from jaxprox.tracing.staging import Staged, stage

_MOST_FAULTS = 5  # named in one message


class Traced(Smooth):
    """`function(x, *args)`. Binding traces it, which turns `args` and closed-over arrays into leaves."""

    function: Any = static()
    arrays: list[Any]
    layout: Any = static()
    has_aux: bool = static()
    staged: Staged | None

    def __init__(
        self, function: Callable[..., Any], args: tuple[Any, ...] = (), has_aux: bool = False
    ) -> None:
        # The function goes in with the arguments, since it may be a pytree that holds arrays.
        structure = jax.tree.structure((function, args))
        leaves = [_read(*place) for place in _places(function, args)]
        self.arrays = [leaf if _is_data(leaf) else None for leaf in leaves]
        self.function = tuple(None if _is_data(leaf) else leaf for leaf in leaves)
        self.layout, self.has_aux, self.staged = structure, as_flag(has_aux, "has_aux"), None

    def bind(self, x: PyTree) -> Self:
        if self.staged is not None:
            return self
        try:
            staged, _ = stage(self._run, x)
            if axes := _shared_axes(staged, x):
                staged, _ = stage(functools.partial(self._run_shared, axes), x)
        except (TypeError, ValueError) as error:
            self._explain(error)
            raise
        return self.replace(function=None, arrays=[], layout=None, staged=staged)

    def _explain(self, error: Exception) -> None:
        """Adds the likely causes of an error in tracing. Text in `args` is no fault until `f` fails."""
        faults = [fault for place in _places(*self._given()) if (fault := _fault(*place))]
        if faults:
            lead = "`f` was given data that JAX cannot read, which may be the cause:"
            error.args = ("\n".join([str(error), lead, *faults[:_MOST_FAULTS]]),)
        if isinstance(error, jax.errors.TracerArrayConversionError | jax.errors.ConcretizationTypeError):
            error.add_note(
                "jaxprox traces `f`, so write it with `jax.numpy`, and with `jnp.where` in place of `if`. "
                "Wrap a SciPy matrix in `linops.Sparse`."
            )

    def _given(self) -> tuple[Any, tuple[Any, ...]]:
        pairs = zip(self.arrays, self.function, strict=True)
        return self.layout.unflatten([fixed if data is None else data for data, fixed in pairs])

    def _run(self, x: PyTree) -> tuple[Array, PyTree]:
        function, args = self._given()
        result = function(x, *args)
        if self.has_aux and not (isinstance(result, tuple | list) and len(result) == 2):
            raise TypeError(
                "With `has_aux=True`, `f` must return a pair (value, aux). Return one, or drop it."
            )
        value, aux = result if self.has_aux else (result, None)
        return _checked(value).astype(trees.real_dtype(x)), aux

    def _run_shared(self, axes: tuple[Any, ...], x: PyTree) -> tuple[Array, PyTree]:
        """f for lanes that hold parts of one problem, or NaN if they differ in x or in its value.

        JAX gives each lane the gradient of its own part. The transpose of the mean joins those.
        """
        value, aux = self._run(lax.pmean(x, axes))
        return value + jnp.where(agree((x, value), axes), 0, jnp.nan).astype(value.dtype), aux

    def _call(self, x: PyTree) -> tuple[Array, PyTree]:
        staged = self.bind(x).staged
        assert staged is not None
        return staged(x)

    def value(self, x: PyTree, image: PyTree) -> Array:
        return self._call(x)[0]

    def aux(self, x: PyTree) -> PyTree:
        return self._call(x)[1] if self.has_aux else None


def _shared_axes(staged: Staged, x: PyTree) -> tuple[Any, ...]:
    """The named axes over which f joins values that depend on x, where no type tells JAX that x is shared."""
    untyped = staged.program.collective - staged.program.varying
    if not untyped:
        return ()
    return tuple(untyped & exchange_axes(lambda z: staged(z)[0], jax.tree.map(array_type, x)))


def _places(function: Any, args: tuple[Any, ...]) -> Iterator[tuple[Any, str, KeyPath]]:
    """Each leaf, with the argument that holds it and its path there."""
    for name, tree in (("f", function), ("args", args)):
        for path, leaf in jax.tree.leaves_with_path(tree):
            yield leaf, name, path


def _is_table(leaf: Any) -> bool:
    return isinstance(leaf, np.ndarray) or is_table(leaf) or hasattr(leaf, "to_numpy")


def _read(leaf: Any, name: str, path: KeyPath) -> Any:
    """A table or an array of numbers in the form that JAX takes. Anything else is for `f` to read."""
    if not _is_table(leaf):
        return leaf
    try:
        array = as_array(leaf, name, path)
    except TypeError:
        return leaf
    return without_wrapping(array)


def _fault(leaf: Any, name: str, path: KeyPath) -> str | None:
    """What keeps JAX from computing with a leaf that looks like data."""
    if hasattr(leaf, "tocoo"):
        return f"{named(name, path)} is a SciPy sparse matrix. Wrap it in `linops.Sparse`."
    if _is_table(leaf) or isinstance(leaf, str | bytes):
        try:
            as_array(leaf, name, path)
        except TypeError as error:
            return str(error)
    return None


def _is_data(leaf: Any) -> bool:
    return isinstance(leaf, jax.Array | np.ndarray | np.inexact | float | complex)


def _checked(value: Any) -> Array:
    if not isinstance(value, jax.Array | np.ndarray | np.number | float | int):
        advice = (
            "Pass `has_aux=True` if it returns (value, aux)." if isinstance(value, tuple) else "Return one."
        )
        raise TypeError(f"`f` must return a real scalar; got {type(value).__name__}. {advice}")
    if np.ndim(value):
        raise ValueError(f"`f` must return a scalar; got shape {np.shape(value)}. Sum it with `jnp.sum`.")
    if is_traced(value) and (is_complex(value) or not is_inexact(value)):
        raise TypeError(
            f"`f` must return a real float; got dtype {jnp.result_type(value)}. Use `jnp.abs` or `jnp.real`."
        )
    return jnp.asarray(value)
