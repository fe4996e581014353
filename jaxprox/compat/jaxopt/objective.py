"""From JAXopt's `fun` and `prox`, with their data, to a `Problem`."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxprox.compat.jaxopt.native import builder_of
from jaxprox.numerics import trees
from jaxprox.numerics.dtypes import PyTree
from jaxprox.problem.loss import Function, Loss
from jaxprox.problem.smooth import Evaluation
from jaxprox.problem.term import Term
from jaxprox.prox import Custom


class WithGradient(Function):
    """A function of x that gives its own gradient: `(value, gradient)`, or `((value, aux), gradient)`."""

    def __init__(self, function: Callable[[PyTree], Any], has_aux: bool) -> None:
        def regrouped(x: PyTree) -> Any:
            result = function(x)
            if not (_is_pair(result) and (not has_aux or _is_pair(result[0]))):
                expected = "((value, aux), gradient)" if has_aux else "(value, gradient)"
                raise TypeError(
                    f"With `value_and_grad`, the function must return {expected}; got {_shapes(result)}."
                )
            (value, aux), gradient = result if has_aux else ((result[0], None), result[1])
            if _shapes(gradient) != _shapes(x):
                raise ValueError(
                    f"`value_and_grad` gave a gradient of shape {_shapes(gradient)} for parameters of shape "
                    f"{_shapes(x)}. Return a pytree like the parameters."
                )
            gradient = jax.tree.map(lambda g, leaf: jnp.asarray(g).astype(leaf.dtype), gradient, x)
            return value, (aux, trees.conj(gradient))

        super().__init__(regrouped, (), has_aux=True)

    def evaluate(self, x: PyTree, image: PyTree) -> Evaluation:
        value, (_, gradient) = self._call(x)
        return value, lambda: gradient

    def aux(self, x: PyTree) -> PyTree:
        return self._call(x)[1][0]


def _is_pair(item: Any) -> bool:
    return isinstance(item, tuple | list) and len(item) == 2


def _shapes(tree: PyTree) -> PyTree:
    return jax.tree.map(np.shape, tree)


def as_data(tree: PyTree, numbers: bool) -> PyTree:
    """NumPy arrays as JAX arrays, as under JAXopt's `jit`. Python numbers too, if asked."""

    def convert(leaf: Any) -> Any:
        is_array = isinstance(leaf, np.ndarray | np.generic) and leaf.dtype.kind in "biufc"
        return jnp.asarray(leaf) if is_array or (numbers and type(leaf) in (int, float)) else leaf

    return jax.tree.map(convert, tree)


def smooth_part(
    fun: Callable[..., Any], value_and_grad: Any, has_aux: bool, args: Any, kwargs: dict[str, Any]
) -> Loss:
    """f, from a solver's options and the data of one call."""
    function = value_and_grad if callable(value_and_grad) else fun

    def with_data(x: PyTree) -> Any:
        return function(x, *args, **kwargs)

    return WithGradient(with_data, has_aux) if value_and_grad else Function(with_data, (), has_aux)


def nonsmooth_part(prox: Callable[..., PyTree], hyperparams: Any, x: PyTree, numbers: bool) -> Term:
    """h: the term behind one of this package's functions, or a `Custom` one around any other."""
    builder = builder_of(prox)
    if builder is not None:
        return builder(x, hyperparams)
    return Custom(lambda v, step, given: prox(v, given, step), params=(as_data(hyperparams, numbers),))
