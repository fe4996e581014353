"""Functions that are finite on the boundary of the domain of h, and have no finite gradient there.

An entropy on x ≥ 0 is one. Once a step has ended at such a point, the run goes back and sets
`State.checks_gradient`. From then on, an entry that the prox puts on the boundary stops a rounding error
short of it, where f has a gradient. A trial whose gradient is still not finite is rejected.
"""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxprox.numerics import platform, trees
from jaxprox.numerics.dtypes import PyTree
from jaxprox.problem.problem import Problem
from jaxprox.results.status import RUNNING
from jaxprox.stepping.state import S, State


def may_be_singular(problem: Problem) -> bool:
    """Whether this can happen. The search already sees the slope of a convex loss at each trial."""
    return not ((problem.f.convex or problem.f.quadratic) and problem.linear_rows)


def is_singular(problem: Problem, state: State, gradient: PyTree) -> Array:
    """Whether the steps have, for the first time, reached an x where this gradient of f is not finite."""
    if not may_be_singular(problem):
        return jnp.asarray(False)
    return (
        ~trees.all_finite(gradient)
        & trees.all_finite(state.x)
        & (state.num_steps > 0)
        & ~state.checks_gradient
    )


def resumed(state: S, singular: Array) -> S:
    """A state that has gone back, ready for more steps. They are kept inside if it met a `singular` point."""
    return state.replace(
        checks_gradient=state.checks_gradient | singular,
        retries=jnp.zeros_like(state.retries),
        status=jnp.full_like(state.status, RUNNING),
    )


def _least_gap(x: PyTree) -> float:
    """The distance kept from a bound at zero. Its square, which a second derivative divides by, is normal."""
    return float(platform.range_of(trees.real_dtype(x)).tiny) ** 0.5


def kept_inside(problem: Problem, state: State, x: PyTree, subgradient: PyTree) -> PyTree:
    """The result x of a prox, with each entry that it moved put a rounding error nearer the last iterate."""
    if not may_be_singular(problem) or problem.h.nonconvex:
        return x

    def nudge(new: Array, old: Array, moved: Array) -> Array:
        way, gap = old - new, jnp.maximum(trees.epsilon(x) * jnp.abs(new), _least_gap(x))
        shift = trees.times(jnp.minimum(jnp.abs(way), gap), jnp.sign(way))
        return jnp.where(state.checks_gradient & (moved != 0), new + lax.stop_gradient(shift), new)

    return jax.tree.map(nudge, x, state.x, subgradient)


def settled(problem: Problem, state: State, x: PyTree) -> PyTree:
    """The point to return: x, with exact zeros for the entries that were kept just off zero."""
    if not may_be_singular(problem):
        return x
    exact = jax.tree.map(lambda v: jnp.where(state.checks_gradient & (abs(v) <= _least_gap(x)), 0, v), x)
    return trees.with_derivatives(exact, x)
