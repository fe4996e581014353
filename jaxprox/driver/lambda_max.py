"""The weight at which a lasso path begins."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxprox.driver.derivatives.linearise import gradient_of
from jaxprox.driver.solve import solve
from jaxprox.numerics import trees
from jaxprox.numerics.dtypes import PyTree
from jaxprox.problem.problem import Problem
from jaxprox.prox import L1
from jaxprox.tracing.devices import partitioned
from jaxprox.tracing.staging import per_device


@jax.jit
def _gradient(problem: Problem, x: PyTree) -> PyTree:
    return partitioned(functools.partial(per_device, gradient_of), problem, x)


def lambda_max(f: Any, x0: PyTree = None, *, axis: int | None = None, args: tuple[Any, ...] = ()) -> Array:
    """The least weight at which `prox.L1` makes the solution zero: the largest entry of |∇f(0)|.

    With an intercept, that is fitted first. The result is NaN if that fit fails.

    Args:
        f: The smooth term, as for `solve`.
        x0: Anything with the shape of x, if the loss does not know it.
        axis: For `prox.GroupL1(weight, axis=axis)`: the axis along which the norms are taken.
        args: Further arguments of a plain function.

    Examples:
        >>> float(jaxprox.lambda_max(losses.LeastSquares([[1.0, 0.0], [0.0, 1.0]], [3.0, 0.5])))
        3.0
    """
    problem, x = Problem(f, args=args).prepare(x0)
    x = trees.zeros_like(x)
    if problem.f.has_intercept:
        fit = solve(problem.f, L1(jnp.inf), x)
        gradient = trees.scale(jnp.where(fit.converged, 1, jnp.nan), _gradient(problem, fit.x)[0])
    else:
        gradient = _gradient(problem, x)
    sizes = [jnp.abs(g) if axis is None else jnp.linalg.norm(g, axis=axis) for g in jax.tree.leaves(gradient)]
    return jnp.max(jnp.stack([jnp.max(size) for size in sizes]))
