"""A constraint on a nonlinear function of x. A solve splits it off, as it does a linear one."""

import re
from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxprox.inputs.arrays import as_number
from jaxprox.inputs.node import static
from jaxprox.numerics import trees
from jaxprox.numerics.dtypes import PyTree
from jaxprox.problem.coupling import Coupling
from jaxprox.problem.links import Nonlinear
from jaxprox.problem.term import Term, WithoutProx, Zero
from jaxprox.prox.bounds import Box
from jaxprox.prox.composed import value_within_margin
from jaxprox.tracing.staging import stage


def _as_rows(result: Any, x: PyTree) -> Array:
    """The result of the user's function as one real array. A list of parts is joined, as in SciPy."""
    parts = list(result) if isinstance(result, list | tuple) else [result]
    if not parts or not all(
        isinstance(part, Array | np.ndarray | np.generic | float | int) for part in parts
    ):
        raise TypeError(
            f"NonlinearConstraint: `fun` must return a scalar, an array, or a list of those; got {result!r}."
        )
    rows = (
        jnp.concatenate([jnp.ravel(part) for part in parts])
        if parts[0] is not result
        else jnp.asarray(result)
    )
    if not jnp.issubdtype(rows.dtype, jnp.floating):
        raise TypeError(
            f"NonlinearConstraint: `fun` must return real numbers; got {rows.dtype}. Return the quantity "
            "that is bounded, and not a comparison, and pass its bounds as `lower` and `upper`."
        )
    return rows.astype(trees.real_dtype(x))


class NonlinearConstraint(WithoutProx):
    """The constraint lower ≤ fun(x) ≤ upper, as in SciPy. Only `solve` and `path` can use it.

    It need not be convex. A solution is then a stationary point, and `INFEASIBLE` says only that no point
    near x comes closer to meeting the constraints.

    Args:
        fun: A smooth JAX function of x. It returns a scalar, an array, or a list of those, which is joined
            into a vector. It may close over arrays and tracers, and derivatives reach them.
        lower: A scalar, or a bound for each entry of the result. −∞ means no bound.
        upper: Likewise, with ∞ for no bound. Equal bounds make an equation.

    Examples:
        >>> h = prox.NonlinearConstraint(lambda x: x @ x, upper=1.0)
        >>> sol = jaxprox.solve(losses.LeastSquares(jnp.eye(2), [3.0, 4.0]), h)
        >>> print(np.asarray(sol.x).round(3), np.asarray(sol.dual[0]).round(3))
        [0.6 0.8] 2.0
    """

    bounds: Box
    link: Nonlinear | None
    fun: Callable[[PyTree], Any] | None = static()

    def __init__(
        self, fun: Callable[[PyTree], Any], lower: Any = -float("inf"), upper: Any = float("inf")
    ) -> None:
        if not callable(fun):
            raise TypeError(
                f"NonlinearConstraint: `fun` must be a function of x; got {type(fun).__name__}. For a "
                "matrix, use `LinearConstraint`."
            )
        self.fun, self.link = fun, None
        try:
            self.bounds = Box(as_number(lower, "lower"), as_number(upper, "upper"))
        except ValueError as error:
            raise ValueError(re.sub(r"^Box:", "NonlinearConstraint:", str(error))) from None

    def bind(self, x: PyTree) -> Self:
        if (fun := self.fun) is None:
            return self
        model = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape, leaf.dtype), x)
        function, rows = stage(lambda x: _as_rows(fun(x), x), model)
        for name in ("lower", "upper"):
            shape = jnp.shape(getattr(self.bounds, name))
            fits = all(own in (1, wanted) for own, wanted in zip(shape[::-1], rows.shape[::-1], strict=False))
            if len(shape) > rows.ndim or not fits:
                raise ValueError(
                    f"NonlinearConstraint: `{name}` has shape {shape}, but `fun` returns shape {rows.shape}. "
                    "Pass a scalar, or one bound for each entry."
                )
        # The function is dropped, as its identity would otherwise be part of the key for compiled code.
        return self.replace(bounds=self.bounds.bind(rows), link=Nonlinear(function), fun=None)

    def _coupling(self, x: PyTree) -> Coupling:
        bound = self.bind(x)
        assert bound.link is not None
        return Coupling(bound.bounds, (bound.link,), rowwise=True, reported=1)

    def value(self, x: PyTree) -> Array:
        return value_within_margin(self._coupling(x), x)

    def split(self, x: PyTree) -> tuple[Term, list[Coupling]]:
        return Zero(), [self._coupling(x)]

    def __repr__(self) -> str:
        return f"NonlinearConstraint({getattr(self.fun, '__name__', 'fun')})"
