"""Newton steps that finish a solve before it is differentiated.

A point within the tolerance may still have one nonzero too many, and its derivative is then quite another
one, or does not exist.
"""

from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxprox.derivatives import newton
from jaxprox.derivatives.frame import Frame
from jaxprox.numerics import trees
from jaxprox.numerics.dtypes import PyTree
from jaxprox.numerics.reductions import norms
from jaxprox.problem.problem import Problem, gradient_of

_MOST_STEPS = 50  # a solution is rarely more than two kinks away, unless F is almost flat
_GAIN = 1e-3  # what the steps leave of the residual, unless rounding stops them sooner
_MARGIN = 2e-6  # of the subgradient: the most that they leave, since it decides which variables are held
_SADDLE_ERROR = 1e-6  # the same for a saddle point, as a relative residual of its solve
_SLACK = 0.5  # at the start


class Finished(NamedTuple):
    """The point that the steps reached.

    Attributes:
        x: The point.
        u: The argument of the prox that gives it.
        subgradient: γ times a subgradient of h there.
        residual: The normal map at u, as a vector of the frame.
        doubt: How far each entry of u may be from its exact value, on the vectors of the frame.
        settled: Whether the steps have shown that no kink lies between u and the solution.
    """

    x: PyTree
    u: PyTree
    subgradient: PyTree
    residual: Array
    doubt: Array
    settled: Array


def finish(
    problem: Problem,
    frame: Frame,
    x: PyTree,
    value: Array,
    budget: Array,
    *,
    repeats: Array | None = None,
    error: Array | None = None,
) -> Finished:
    """Newton steps from x, where f has this value. Their linear solves take at most `budget` steps in all.

    If they end with a larger residual, the result is x as it was. With `repeats`, they follow a tie that is
    there by chance to its end. A saddle point comes with its relative residual, the `error`.
    """
    pull = frame.times_steps(gradient_of(problem, x))
    first = newton.evaluated(problem, frame, trees.sub(frame.centred(x), pull))
    before, slope, size, held = norms(first.residual, *map(frame.flatten, (pull, first.u, first.subgradient)))
    epsilon = trees.epsilon(x)
    if error is None:
        step = newton.minimum_step
        # In these variables √(2|f|) is the size of the terms that cancel in each entry of the gradient.
        noise = epsilon * (slope + jnp.sqrt(jnp.abs(value) * first.residual.size / 2))
        target = jnp.minimum(_GAIN * before, jnp.where(held > 0, _MARGIN * held, jnp.inf))
    else:
        step, noise = newton.saddle_step, newton.SADDLE_ROUNDINGS * epsilon * size / 2
        target = jnp.fmin(_GAIN, _SADDLE_ERROR / error) * before
    goal, done = newton.Goal(jnp.maximum(noise, target), size, repeats), before <= noise
    start = newton.Progress(
        first,
        jnp.zeros_like(first.residual),
        jnp.full_like(size, _SLACK),
        done,
        done & newton.is_crowded(problem, frame, goal, first),
        budget,
        jnp.full_like(budget, _MOST_STEPS),
        jnp.zeros_like(budget),
    )
    last = lax.while_loop(lambda last: last.going, partial(step, problem, frame, goal), start)
    better = trees.norm(last.iterate.residual) <= before + 2 * newton.PROX_ROUNDINGS * epsilon * size
    end, settled = trees.where(better, last.iterate, first), better & last.done
    doubt = jnp.where(settled & (last.budget > 0), goal.target, jnp.maximum(before, noise))
    return Finished(end.x, end.u, end.subgradient, end.residual, doubt, settled)
