"""Newton steps that polish a solution before it is differentiated.

A point within the tolerance may still have one nonzero too many. Its derivative is then very different from
that of the exact solution, or does not exist.
"""

from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxprox.derivatives import newton
from jaxprox.derivatives.preconditioner import Preconditioner
from jaxprox.numerics import trees
from jaxprox.numerics.dtypes import PyTree
from jaxprox.numerics.reductions import norms
from jaxprox.problem.problem import Problem, gradient_of

_MOST_STEPS = 50  # a solution is rarely more than two kinks away, unless F is almost flat
_GAIN = 1e-3  # the factor by which the steps reduce the residual, unless rounding stops them sooner
_SUBGRADIENT_RTOL = 2e-6  # of the subgradient, which decides the active set: the most residual left
_SADDLE_ERROR = 1e-6  # the most relative residual left at a saddle point
_SLACK = 0.5  # the first `Progress.slack`


class Polished(NamedTuple):
    """The point that the Newton steps reached.

    Attributes:
        x: The point.
        u: The argument of the prox that gives it.
        subgradient: γ times a subgradient of h there.
        residual: The normal map at u (see `newton.py`), as a preconditioned vector.
        uncertainty: How far each entry of u may be from its exact value, in the preconditioned variables.
        settled: Whether the steps have shown that no kink of the prox lies between u and the solution.
    """

    x: PyTree
    u: PyTree
    subgradient: PyTree
    residual: Array
    uncertainty: Array
    settled: Array


def polish(
    problem: Problem,
    precond: Preconditioner,
    x: PyTree,
    value: Array,
    budget: Array,
    *,
    discreteness: Array | None = None,
    error: Array | None = None,
) -> Polished:
    """Newton steps from x, where f has this value. Their linear solves take at most `budget` steps in all.

    If they increase the residual, the starting point is returned. If `discreteness` is given, they also
    resolve an accidental degeneracy (see `degeneracy.py`). For a saddle point, `error` is its relative
    residual.
    """
    gradient = precond.times_steps(gradient_of(problem, x))
    first = newton.evaluated(problem, precond, trees.sub(precond.centred(x), gradient))
    before, gradient_size, size, subgradient_size = norms(
        first.residual, *map(precond.flatten, (gradient, first.u, first.subgradient))
    )
    epsilon = trees.epsilon(x)
    if error is None:
        step = newton.minimum_step
        # In these variables √(2|f|) is the size of the terms that cancel in each entry of the gradient.
        noise = epsilon * (gradient_size + jnp.sqrt(jnp.abs(value) * first.residual.size / 2))
        target = jnp.minimum(
            _GAIN * before, jnp.where(subgradient_size > 0, _SUBGRADIENT_RTOL * subgradient_size, jnp.inf)
        )
    else:
        step, noise = newton.saddle_step, newton.SADDLE_ROUNDINGS * epsilon * size / 2
        target = jnp.fmin(_GAIN, _SADDLE_ERROR / error) * before
    goal, done = newton.Goal(jnp.maximum(noise, target), size, discreteness), before <= noise
    start = newton.Progress(
        first,
        jnp.zeros_like(first.residual),
        jnp.full_like(size, _SLACK),
        done,
        done & newton.has_extra_nonzero(problem, precond, goal, first),
        budget,
        jnp.full_like(budget, _MOST_STEPS),
        jnp.zeros_like(budget),
    )
    last = lax.while_loop(lambda last: last.going, partial(step, problem, precond, goal), start)
    better = trees.norm(last.iterate.residual) <= before + 2 * newton.PROX_ROUNDINGS * epsilon * size
    end, settled = trees.where(better, last.iterate, first), better & last.done
    uncertainty = jnp.where(settled & (last.budget > 0), goal.target, jnp.maximum(before, noise))
    return Polished(end.x, end.u, end.subgradient, end.residual, uncertainty, settled)
