"""The one line search: test a proposed step, and raise L until one passes."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxprox.numerics import trees
from jaxprox.numerics.dtypes import Scalar
from jaxprox.numerics.rounding import MOST_ROUNDINGS, ROUNDINGS
from jaxprox.problem.problem import Problem
from jaxprox.stepping.state import State
from jaxprox.stepping.step import Gradient, Proposal, Step, measured

_MOST_TRIALS = 1000  # ends a search whose `increase` is barely above 1
_MOST_GROWTH = 1e36  # of L in one search: nearly the range of float32
_NEGLIGIBLE_SIZE = 0.01  # of the first step's length: a y this small is no reason for a step to be short

Test = Callable[[Gradient, Step], Array]


class LineSearch(NamedTuple):
    """The step-size rule that finds L by backtracking.

    Attributes:
        initial: The first estimate of L. By default it comes from a secant.
        increase: The factor on L after a rejected trial.
        decrease: The factor on L at the start of each step.
        least: A floor for L.
        by_slopes: Whether to test a convex loss by its slopes alone, which saves computing its values.
    """

    initial: Scalar | None = None
    increase: Scalar = 2.0
    decrease: Scalar = 0.9
    least: Scalar | None = None
    by_slopes: bool = False


def _descends(
    problem: Problem, state: State, at: Gradient, step: Step, bound: Array, size: Array
) -> tuple[Array, Array | None]:
    """Whether f(x⁺) ≤ f(y) + ⟨∇f(y), d⟩ + (bound/2)‖d‖² for d = x⁺ − y, and f(x⁺) if values are compared.

    `size` is ‖y‖².
    """
    f, point, limit = problem.f, step.point, bound / 2 * step.distance
    move, move_image = trees.sub((point.x, point.image), (at.y.x, at.y.image))
    value, slope_of = f.evaluate(point.x, point.image)

    def bend() -> Array:
        """⟨∇f(x⁺) − ∇f(y), d⟩: twice the rise if f is quadratic, and at least the rise if f is convex."""
        return f.pair(trees.sub(slope_of(), at.slope), move, move_image)

    if at.value is None:
        return bend() <= 2 * limit, None
    resolved = limit > MOST_ROUNDINGS * trees.epsilon(move) * (jnp.abs(value) + jnp.abs(at.value))
    tangent = f.pair(at.slope, move, move_image)
    passed = resolved & (value - at.value - tangent <= limit)
    # Values can be noisier than their size suggests, so a rejection by them needs the gradients to agree.
    settled = (passed & ~state.checks_gradient) | ~jnp.isfinite(value)
    change = lax.cond(settled, lambda: jnp.zeros_like(limit), bend)
    by_slopes = change <= jnp.where(resolved, limit, 2 * limit)
    if not f.convex:
        # Slopes cannot see a ridge between y and x⁺, so they do not overrule a rise that is beyond any noise.
        # The terms of f may be as large as its first fall or as L‖y‖², and may cancel half of their digits.
        epsilon, fall = trees.epsilon(move), state.origin.dual_gradient**2 / step.lipschitz
        noise = epsilon**0.5 * (jnp.abs(at.value) + fall) + MOST_ROUNDINGS * epsilon * step.lipschitz * size
        by_slopes &= value - at.value <= jnp.maximum(tangent + limit, 0) + noise
    passed |= by_slopes
    value = jnp.where(state.checks_gradient & ~jnp.isfinite(change), jnp.inf, value)
    return passed & jnp.isfinite(value), value


def tested(
    problem: Problem, state: State, proposal: Proposal, lipschitz: Array, bound: Array, test: Test | None
) -> Step:
    """The step with the verdict of the method's own `test`, or else of the usual one with this `bound`."""
    step, size = measured(problem, state, proposal, lipschitz)
    if test is None:
        passed, value = _descends(problem, state, proposal.gradient, step, bound, size)
    else:
        passed, value = test(proposal.gradient, step), None
    # A step within the rounding of y cannot be judged. It is taken, and L falls on only if that may help.
    rounded = (step.distance <= (ROUNDINGS / 2 * trees.epsilon(size)) ** 2 * size) & jnp.isfinite(size)
    small = size <= (_NEGLIGIBLE_SIZE * state.origin.dual_gradient / lipschitz) ** 2
    below_rounding = rounded & (small | (~passed & (step.distance > 0)))
    if value is not None:
        rounded &= jnp.isfinite(value)
    accepted = step.accepted & (passed | rounded)
    return step._replace(value=value, accepted=accepted, below_rounding=below_rounding)


def backtrack(
    try_at: Callable[[Array], Step], first: Array, increase: Array, start: Array, once: bool
) -> Step:
    """Tries first·increaseᵏ from k = `start`, until a trial passes or, if `once`, for one k."""

    def exhausted(last: Step) -> Array:
        following = increase * last.lipschitz
        return (last.trials >= _MOST_TRIALS) | (following / first > _MOST_GROWTH) | ~jnp.isfinite(following)

    def going(last: Step) -> Array:
        return (last.trials == start) | ~(last.accepted | last.outside | exhausted(last))

    def trial(k: Array) -> Step:
        return try_at(first * increase ** k.astype(first.dtype))._replace(trials=k + 1)

    if once:
        step = trial(start)
    else:
        traced = jax.jit(trial, inline=True)  # so that the shapes and the loop share one trace
        blank = trees.zeros_like(traced.eval_shape(start))._replace(trials=start)
        step = lax.while_loop(going, lambda last: traced(last.trials), blank)
    return step._replace(exhausted=exhausted(step))
