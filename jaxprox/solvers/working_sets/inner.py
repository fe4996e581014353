"""Solving the problem on a working set, by `auto` on that problem or on its quadratic model."""

from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxprox.methods.auto import Auto, AutoState, at_start
from jaxprox.numerics import trees
from jaxprox.numerics.reductions import products, quick_norms, sums
from jaxprox.numerics.rounding import ROUNDINGS
from jaxprox.problem.problem import Point, Problem
from jaxprox.scaling.metric import Metric
from jaxprox.solvers.first_order.solver import FirstOrder
from jaxprox.solvers.protocol import has_arrived
from jaxprox.solvers.working_sets import model
from jaxprox.solvers.working_sets.state import COUNTS
from jaxprox.sparsity import costs
from jaxprox.sparsity.selection import least_certificate
from jaxprox.stepping.state import State

_MODEL_GAIN = 1e-4  # what one solve of a model in float32 can take off the residual
_NEWTON_GAIN = 0.01  # what is worth taking off before a model that is not exact is made anew
_MODEL_SLACK = 1.5  # f may curve this many times more than its model: under 2, a step still descends
_SHORTEST = 1e-6  # of a Newton step: a shorter one is not taken
_USEFUL = 0.7  # a whole Newton step that leaves more of the residual has met the rounding
_KEEP = 0.6  # an updated matrix serves until a step leaves more of the residual than this
_STEPS_BELOW_ROUNDING = 64  # at least
_STEPS_FROM_ZERO = 256  # at most, since x = 0 does not show what the rounding will be
_STEPS_ON_SAMPLES = 300
_KEPT, _ANEW, _FROM_ALL_ROWS = range(3)  # the matrix of a Newton step. A new one may come from a sample


class Goal(NamedTuple):
    """Take the residual from `residual` to `enough`, and on towards `final` until the step `spare`.

    Steps up to `spare` cost less than another round would. No step is taken past `deadline`.
    """

    residual: Array
    enough: Array
    final: Array
    spare: Array
    deadline: Array

    def target(self, state: State) -> Array:
        """The residual at which to stop now."""
        return jnp.where(state.num_steps < self.spare, self.final, self.enough)

    def at_least(self, floor: Array) -> "Goal":
        """The goal, with no target below `floor`."""
        return self._replace(enough=jnp.maximum(self.enough, floor), final=jnp.maximum(self.final, floor))

    def within_reach(self, state: State, metric: Metric) -> "Goal":
        """The goal, with a limit on the steps that aim below the rounding of x. They may never arrive."""
        rounding, steps = rounding_of(state, metric), state.num_steps
        below = self.enough < rounding
        spare = jnp.where(below, steps + jnp.maximum(steps // 4, _STEPS_BELOW_ROUNDING), self.spare)
        final = jnp.where(below, self.enough, self.final)
        deadline = jnp.minimum(
            self.deadline, jnp.where(rounding > 0, self.deadline, steps + _STEPS_FROM_ZERO)
        )
        return Goal(self.residual, jnp.maximum(self.enough, rounding), final, spare, deadline)


def rounding_of(state: State, metric: Metric) -> Array:
    """The residual that the rounding of x can cause."""
    return trees.epsilon(state.x) * state.lipschitz * quick_norms(metric.weigh(state.x))[0]


def from_rest(
    solver: FirstOrder, point: Point, metric: Metric, state: State, goal: Goal, stragglers: float = 0.0
) -> AutoState:
    """Steps of `auto` until the goal is met, from rest at `point`, with the counts and the L of `state`."""
    solver = solver.with_job(solver.job.replace(method=Auto()))
    start = state.common().replace(
        point=point,
        metric=metric,
        subgradient=trees.zeros_like(point.x),
        residual=state.number(jnp.inf),
        retries=jnp.zeros_like(state.retries),
    )
    return solver.advance(
        at_start(start), lambda state: ~has_arrived(state, goal.target(state), goal.deadline), stragglers
    )


class Newton(NamedTuple):
    """Proximal Newton steps in progress. The state's point has its gradient.

    Where updates pay, `gram` is the last model's matrix after one, and `source` says which to use next.
    """

    state: State
    residual: Array
    useful: Array
    gram: Array | None = None
    source: Array | None = None


def _is_exact(problem: Problem) -> bool:
    """Whether f equals its quadratic model.

    That holds for a quadratic f, unless its Gram matrix is estimated from a sample of the rows.
    """
    return problem.f.quadratic and not costs.update_pays(problem)


def _length(problem: Problem, old: Point, new: Point, allowed: Array) -> Array:
    """The first of 1, ½, ¼, … times a step over which the slope of f rises by at most `allowed`, or 0.

    That bounds the rise of f only if f is convex. Any other must show it by its values too.
    """
    f = problem.f
    move = trees.sub((new.x, new.image), (old.x, old.image))
    before, slope_of = f.evaluate(old.x, old.image)
    first = slope_of()

    def too_long(fraction: Array) -> Array:
        value, slope_of = f.evaluate(*trees.axpy(fraction, move, (old.x, old.image)))
        sound = f.pair(trees.sub(slope_of(), first), *move) <= allowed
        if not (f.convex or f.quadratic):
            rounding = trees.epsilon(allowed) ** 0.5 * jnp.abs(before)  # a value may cancel half its digits
            sound &= value - before <= fraction * (f.pair(first, *move) + allowed / 2) + rounding
        return (fraction > 0) & ~sound

    return lax.while_loop(
        too_long, lambda fraction: jnp.where(fraction > _SHORTEST, fraction / 2, 0), jnp.ones_like(allowed)
    )


def _newton_step(solver: FirstOrder, metric: Metric, gram: Array, goal: Goal, last: Newton) -> Newton:
    """Minimises the model, and goes as far towards that as the model holds."""
    problem, state, old = solver.job.problem, last.state, last.state.point
    unit = jnp.where(state.origin.dual_gradient > 0, state.origin.dual_gradient, 1)
    quadratic = model.Model(gram, metric, old.x, old.gradient, unit, problem.f.model_layout)
    local = solver.on(problem.replace(f=quadratic))
    floor = (_MODEL_GAIN if _is_exact(problem) else _NEWTON_GAIN) * last.residual
    own_goal = goal.at_least(floor).within_reach(state, metric)
    end = from_rest(local, Point(old.x, trees.zeros_like(old.x)), metric, state, own_goal)
    new, extent = Point(end.x, problem.f.image(end.x)), metric.extent(old.x)
    modelled, size = sums(products(end.point.image, trees.sub(end.x, old.x)), products(extent, extent))
    fraction = _length(
        problem, old, new, _MODEL_SLACK * modelled + (ROUNDINGS * trees.epsilon(old.x)) ** 2 * size
    )
    start = old.replace(gradient=None)
    new = trees.where(fraction > 0, trees.towards(new, start, 1 - fraction), start)
    new = new.replace(gradient=problem.gradient_at(new))
    certificate = least_certificate(problem, metric, new.x, new.gradient)
    (residual,) = quick_norms(certificate)
    state = state.replace(point=new, **{name: getattr(end, name) for name in COUNTS})
    shortened = (fraction > 0) & (fraction < 1) & (residual > goal.final / _NEWTON_GAIN)
    useful = (residual < _USEFUL * last.residual) | shortened
    if last.source is None:
        return Newton(state, residual, useful)
    gram, sound = model.updated(quadratic, new)
    source = jnp.where(sound & (residual < _KEEP * last.residual), _KEPT, _ANEW)
    if problem.f.stored_matrix.samples_rows:  # a sample may miss a direction, which then spoils every step
        missed = (last.source == _ANEW) & (residual >= _USEFUL * last.residual)
        source, useful = jnp.where(missed, _FROM_ALL_ROWS, source), useful | missed
    return Newton(state, residual, useful | (last.source == _KEPT), gram, source.astype(jnp.int32))


def _rationed(last: Newton, goal: Goal) -> tuple[Newton, Goal]:
    """Limits the use of Gram matrices from sampled rows to the first steps of a solve.

    A problem that needs more steps is too ill-conditioned for them, and gets all rows.
    """
    assert last.source is not None
    late = last.state.num_steps >= _STEPS_ON_SAMPLES
    source = jnp.where(late & (last.source == _ANEW), _FROM_ALL_ROWS, last.source)
    deadline = jnp.where(late | (source == _FROM_ALL_ROWS), goal.deadline, _STEPS_ON_SAMPLES)
    return last._replace(source=source), goal._replace(deadline=jnp.minimum(deadline, goal.deadline))


def by_model(solver: FirstOrder, point: Point, metric: Metric, state: State, goal: Goal) -> State:
    """Newton steps from a point that has its gradient, for as long as they help."""
    problem = solver.job.problem
    exact = model.gram_at(problem, point, metric) if _is_exact(problem) else None
    outer = goal._replace(final=goal.enough) if exact is None else goal  # a new Gram matrix is never spare

    def going(last: Newton) -> Array:
        unmet = (last.residual > outer.target(last.state)) | (last.state.num_steps == state.num_steps)
        return last.useful & unmet & (last.state.num_steps < goal.deadline)

    def step(last: Newton) -> Newton:
        anew = partial(model.gram_at, problem, last.state.point, metric)
        own = goal._replace(enough=jnp.maximum(goal.enough / 2, goal.final))
        if last.source is None:
            gram = anew() if exact is None else exact
        elif problem.f.stored_matrix.samples_rows:
            last, own = _rationed(last, own)
            gram = lax.switch(last.source, [lambda: last.gram, partial(anew, sampled=True), anew])
        else:
            gram = lax.cond(last.source == _KEPT, lambda: last.gram, anew)
        return _newton_step(solver, metric, gram, own, last)

    start = state.common().replace(point=point, subgradient=None, metric=None)
    first = Newton(start, goal.residual, jnp.asarray(True))
    if costs.update_pays(problem):
        blank = jnp.zeros((trees.size(point.x),) * 2, jnp.float32)
        first = first._replace(gram=blank, source=jnp.asarray(_ANEW, jnp.int32))
    return lax.while_loop(going, step, first).state
