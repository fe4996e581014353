"""The weight at which a lasso path begins."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxprox.driver.solve import solve
from jaxprox.inputs.node import is_valid
from jaxprox.numerics import trees
from jaxprox.numerics.dtypes import PyTree
from jaxprox.problem.problem import Problem, gradient_of
from jaxprox.problem.term import needs_splitting
from jaxprox.prox import L1
from jaxprox.tracing.devices import partitioned
from jaxprox.tracing.staging import per_device


def _largest(axis: int | None, gradient: PyTree) -> Array:
    leaves = jax.tree.leaves(gradient)
    return trees.largest([jnp.abs(g) if axis is None else jnp.linalg.norm(g, axis=axis) for g in leaves])


def _zeros(like: PyTree) -> PyTree:
    return jax.tree.map(lambda leaf: np.zeros(leaf.shape, leaf.dtype), like)


def _largest_slope(axis: int | None, problem: Problem, x: PyTree) -> Array:
    """The result, at a fitted intercept. Where that has a closed form, the one in x is not read."""
    if problem.f.has_intercept:
        known = problem.f.null_intercept()
        gradient = gradient_of(problem, (x[0], x[1] if known is None else known.astype(x[1].dtype)))[0]
    else:
        gradient = gradient_of(problem, x)
    return jnp.where(is_valid(problem) & trees.all_finite(gradient), _largest(axis, gradient), jnp.nan)


@jax.jit(static_argnums=0)
def _compiled(axis: int | None, problem: Problem, x: PyTree) -> Array:
    on_a_device = functools.partial(per_device, functools.partial(_largest_slope, axis))
    return partitioned(on_a_device, problem, x)


def lambda_max(f: Any, x0: PyTree = None, *, axis: int | None = None, args: tuple[Any, ...] = ()) -> Array:
    """The least weight at which `prox.L1` makes the solution zero: the largest entry of |∇f(0)|.

    With an intercept, that is fitted first: in closed form where there is one, and otherwise by a
    solve. The result is NaN if that fails.

    Args:
        f: The smooth term, as for `solve`.
        x0: Anything with the shape of x, if the loss does not know it.
        axis: For `prox.GroupL1(weight, axis=axis)`: the axis along which the norms are taken.
        args: Further arguments of a plain function.

    Examples:
        >>> float(jaxprox.lambda_max(losses.LeastSquares([[1.0, 0.0], [0.0, 1.0]], [3.0, 0.5])))
        3.0
    """
    problem = Problem(f, args=args)
    problem, x = problem.prepare(_zeros(problem.f.template) if x0 is None else x0)
    x = _zeros(x)
    if needs_splitting(problem.f):  # at a kink, only the solve knows which slope fits the intercept
        fit = solve(problem.f, L1(jnp.inf), x, scaling=True)  # first-order steps
        slopes = fit.state.inner.subgradient
        return jnp.where(
            fit.converged, _largest(axis, slopes[0] if problem.f.has_intercept else slopes), jnp.nan
        )
    if not problem.f.has_intercept or jax.eval_shape(lambda f: f.null_intercept(), problem.f) is not None:
        return _compiled(axis, problem, x)
    fit = solve(problem.f, L1(jnp.inf), x)
    return jnp.where(fit.converged, _compiled(axis, problem, fit.x), jnp.nan)
