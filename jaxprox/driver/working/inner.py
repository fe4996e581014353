"""Solving the problem on a working set, by `auto` on that problem or on its quadratic model."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxprox.core import reductions, trees
from jaxprox.core.arrays import PyTree
from jaxprox.core.metric import Metric
from jaxprox.core.problem import Point, Problem
from jaxprox.core.state import State
from jaxprox.driver.loop import iterate
from jaxprox.driver.working import model
from jaxprox.driver.working.selection import least_certificate
from jaxprox.methods.auto import Auto, AutoState

LEAST_DAMPING = 1e-6  # covers the rounding of the Gram matrix
_MODEL_GAIN = 1e-4  # what one solve of a model in float32 can take off the residual


class Goal(NamedTuple):
    """Take the residual from `residual` to `target`, or stop at the step `deadline`."""

    residual: Array
    target: Array
    deadline: Array


def _descend(problem: Problem, point: Point, metric: Metric, state: State, goal: Goal) -> AutoState:
    """Runs `auto` from rest at `point`, with the counts and the L of `state`."""
    fields = {field.name: getattr(state, field.name) for field in State._fields}
    start = State(**fields).replace(
        point=point, metric=metric, subgradient=trees.zeros_like(point.x), residual=state.number(jnp.inf)
    )
    method, problem = Auto(), problem.replace(mode="single")
    first = method.begin(problem, start.replace(retries=jnp.zeros_like(state.retries)))
    return iterate(lambda state: method.step(problem, state), first, goal.target, goal.deadline)


def directly(
    problem: Problem, x: PyTree, image: PyTree, metric: Metric, state: State, goal: Goal
) -> AutoState:
    """Steps on the problem itself."""
    return _descend(problem, problem.completed(Point(x, image)), metric, state, goal)


def by_model(
    problem: Problem, point: Point, metric: Metric, state: State, goal: Goal, damping: Array, refine: bool
) -> tuple[State, Array]:
    """A damped proximal Newton step from a point that has its gradient. Returns the state and the new damping.

    The step is dropped if f curves much more along it than the model does. With `refine`, further steps use
    the same Gram matrix until the goal is met.
    """
    gram = model.gram_at(problem, point, metric, damping)

    def newton(carry: tuple[State, Array, Array]) -> tuple[State, Array, Array]:
        state, residual, _ = carry
        old = state.point
        unit = trees.norm(metric.standardise(old.gradient)) + state.origin.dual_gradient
        local = model.Model(gram, metric, old.x, old.gradient, jnp.where(unit > 0, unit, 1))
        target = jnp.maximum(goal.target, _MODEL_GAIN * residual)
        start = Point(old.x, trees.zeros_like(old.x))
        moved = _descend(problem.replace(f=local), start, metric, state, goal._replace(target=target))
        step, new = trees.sub(moved.x, old.x), Point(moved.x, problem.f.image(moved.x))
        change = model.slope_at(problem, new) - model.slope_at(problem, old)
        bend = problem.f.pair(change, step, new.image - old.image)
        modelled, size = reductions.sums(
            reductions.products(moved.point.image, step), reductions.products(metric.apply(old.x), old.x)
        )
        good = bend <= 1.8 * modelled + (8 * trees.epsilon(step)) ** 2 * size
        new = trees.where(good, new, old.replace(gradient=None))
        counts = {name: getattr(moved, name) for name in ("lipschitz", "num_steps", "num_trials", "restarts")}
        if not refine:
            return state.replace(point=new, **counts), residual, good
        gradient = problem.gradient_at(new)
        left = trees.norm(least_certificate(problem, metric, new.x, gradient))
        return (
            state.replace(point=new.replace(gradient=gradient), **counts),
            jnp.where(left < residual / 2, left, 0),
            good,
        )

    def going(carry: tuple[State, Array, Array]) -> Array:
        state, residual, _ = carry
        return (residual > goal.target) & (state.num_steps < goal.deadline)

    first = (state.replace(point=point), goal.residual, jnp.asarray(True))
    state, _, good = lax.while_loop(going, newton, first) if refine else newton(first)
    return state, jnp.where(good, jnp.maximum(damping / 10, LEAST_DAMPING), jnp.maximum(damping * 10, 1e-3))
