"""A round: choosing the size of a working set and how far to solve on it, and then solving."""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxprox.batching import lockstep
from jaxprox.methods.auto import AutoState
from jaxprox.numerics import trees
from jaxprox.numerics.dtypes import PyTree
from jaxprox.problem.problem import Point
from jaxprox.solvers.first_order.run import FirstOrderRun
from jaxprox.solvers.first_order.solver import FirstOrder
from jaxprox.solvers.working_sets import inner, shared_gram
from jaxprox.solvers.working_sets.inner import Goal
from jaxprox.solvers.working_sets.shared_gram import SharedGram
from jaxprox.solvers.working_sets.state import COUNTS, Rounds
from jaxprox.sparsity import costs, selection
from jaxprox.stepping.state import State

_GROWTH, _LEAST_GROWTH = 0.15, 16  # room for violators: this share of the support, and at least this many
_LAST_GROWTH = 4  # the largest set makes do with this many, since the whole problem costs far more
_CHEAP_GROWTH = 0.4  # of the violators, where steps on all columns are cheap too
# What a round leaves of the residual. The fewer violators it leaves out, the likelier it is to be the last.
_GAIN_IF_NONE, _GAIN_IF_ALL_FIT, _GAIN = 1e-6, 0.01, 0.1
# A loose solve leaves many small coefficients, which must not crowd a largest set that is two thirds full.
_CROWDED, _GAIN_IF_CROWDED = 1.5, 0.005
_LEAST_STEPS = 2000  # that a round may take: a hard inner problem then still gets its momentum
_MOST_WORK = 4e9  # the cost that a round may have. That is about a second, in which Ctrl-C goes unheard
# From the `coding` benchmark: the steps that a lane may take, and the share of lanes that is not waited for.
_LEAST_STEPS_IN_BATCH, _STRAGGLERS = 48, 0.25


class Moved(NamedTuple):
    """The point after a round, the fields of the state that have changed, and its cost in whole trials."""

    point: Point
    fields: dict[str, Array]
    cost: Array


def _moved(point: Point, start: State, end: State, share: float) -> Moved:
    fields = {name: getattr(end, name) for name in (*COUNTS, "status")}
    return Moved(point, fields, 1 + share * (end.num_trials - start.num_trials).astype(jnp.float32))


class Rounder(NamedTuple):
    """The rounds of a solver. With a `shared` Gram matrix, they are those for a lane of a batch."""

    solver: FirstOrder
    shared: SharedGram | None

    @property
    def sizes(self) -> list[int]:
        """The sizes of working set."""
        return (costs.working_set_sizes if self.shared is None else shared_gram.sizes)(
            self.solver.job.problem
        )

    @property
    def has_model(self) -> bool:
        """Whether, if no size fits, a round goes by the model on all columns."""
        return self.shared is None and costs.model_pays(self.solver.job.problem)

    @property
    def kinds(self) -> int:
        """The number of kinds of round. As a choice, it stands for steps on all columns."""
        return len(self.sizes) + self.has_model

    def choose(self, scores: Array, support: Array, wanted: Array) -> tuple[Array, Array]:
        """The index of the least size that fits, and the gain. See `selection.priorities` for the rest."""
        sizes, matrix = self.sizes, self.solver.job.problem.f.stored_matrix
        if self.shared is not None:
            return shared_gram.choose(sizes, support, wanted)
        need = jnp.minimum(wanted, support + jnp.maximum(_GROWTH * support, _LEAST_GROWTH))
        last_need = jnp.minimum(need, support + _LAST_GROWTH)
        if self.has_model:
            more = jnp.maximum(need, support + _CHEAP_GROWTH * (wanted - support))
            need = last_need = jnp.where(support > 0, more, need)
        choice, room = jnp.asarray(len(sizes), jnp.int32), jnp.asarray(jnp.inf, jnp.float32)
        for index, count in reversed(list(enumerate(sizes))):
            fits = ((need if count < sizes[-1] else last_need) <= count) & matrix.fits(
                scores == jnp.inf, count
            )
            choice, room = jnp.where(fits, index, choice), jnp.where(fits, count, room)
        gain = jnp.where(wanted <= support, _GAIN_IF_NONE, jnp.where(wanted <= room, _GAIN_IF_ALL_FIT, _GAIN))
        crowded = (choice == len(sizes) - 1) & (_CROWDED * need >= room)
        return choice, jnp.where(crowded, jnp.minimum(gain, _GAIN_IF_CROWDED), gain).astype(jnp.float32)

    def goal(self, run: FirstOrderRun) -> Goal:
        """How far the next round or steps should go."""
        state, tolerance, residual = run.state, self.solver.job.tolerance, run.rounds.residual
        final = run.target / 2
        if tolerance.rtol is not None:  # a round that aimed below rounding would take all the steps it may
            floor = jnp.minimum(inner.rounding_of(state, state.metric), residual / 2)
            final = jnp.maximum(
                final, jnp.where(tolerance.relative(state) < trees.epsilon(state.x), floor, 0)
            )
        known = jnp.where(jnp.isfinite(residual), residual, state.origin.gradient)  # x0 may be infeasible
        least = _LEAST_STEPS if self.shared is None else _LEAST_STEPS_IN_BATCH
        deadline = jnp.minimum(state.num_steps + jnp.maximum(state.num_steps, least), run.limit)
        enough = jnp.maximum(state.number(run.rounds.gain) * known, final)
        return Goal(known, enough, final, state.num_steps, deadline)

    def _most_steps(self, choice: Array) -> Array:
        """The steps on the chosen columns that take `_MOST_WORK`."""
        problem, x = self.solver.job.problem, self.solver.job.x0
        kinds = [*(costs.on_working_sets(problem, x) if self.shared is None else ()), problem]
        steps = [math.ceil(_MOST_WORK / costs.step_cost(kind)) for kind in kinds]
        return jnp.asarray(steps, jnp.int32).at[choice].get(mode="clip")

    def round(self, run: FirstOrderRun, wanted: Array) -> Moved:
        """A round if one is `wanted`. The lanes of a batch all take the largest size that one has chosen."""
        on_subset = self._on_subset if self.shared is None else self._on_shared_gram
        kinds: list[Callable[..., Moved]] = [partial(on_subset, size) for size in self.sizes]
        kinds += [self._on_model] if self.has_model else []

        def stay(state: AutoState, *_: object) -> Moved:
            return _moved(state.point.replace(gradient=None), state, state, 0)

        goal, state = self.goal(run), run.state
        deadline = jnp.minimum(goal.deadline, state.num_steps + self._most_steps(run.rounds.choice))
        goal = goal._replace(deadline=jnp.where(wanted, deadline, 0))
        choice = lockstep.largest(jnp.where(wanted, run.rounds.choice + 1, 0), self.solver.job.batched)
        moved = lax.switch(choice, [stay, *kinds], state, run.rounds, goal)
        return trees.where(wanted, moved, stay(state)) if self.solver.job.batched else moved

    def _on_subset(self, size: int, state: AutoState, rounds: Rounds, goal: Goal) -> Moved:
        problem = self.solver.job.problem
        subset = selection.best_rows(problem, rounds.scores, size)
        small, x, metric = subset.restricted(state.x), subset.take(state.x), subset.metric(state.metric)
        image = small.f.image(x) if problem.f.free_gradient else state.point.image
        goal = goal._replace(spare=state.num_steps + costs.spare_steps(problem, small))
        if costs.model_pays(small):
            point = Point(x, image, subset.take(rounds.gradient))
            end = inner.by_model(self.solver.on(small), point, metric, state, goal)
        else:
            end = inner.from_rest(
                self.solver.on(small), small.completed(Point(x, image)), metric, state, goal
            )
        x = subset.put(end.x, state.x)
        image = problem.f.image(x) if problem.f.free_gradient else end.point.image  # that has a row a column
        return _moved(Point(x, image), state, end, size / len(rounds.scores))

    def _on_model(self, state: AutoState, rounds: Rounds, goal: Goal) -> Moved:
        point, goal = state.point.replace(gradient=rounds.gradient), goal._replace(enough=goal.final)
        end = inner.by_model(self.solver, point, state.metric, state, goal)
        return _moved(end.point.replace(gradient=None), state, end, 1)

    def _on_shared_gram(self, size: int, state: AutoState, rounds: Rounds, goal: Goal) -> Moved:
        assert self.shared is not None
        problem = self.solver.job.problem
        subset = selection.Subset(problem, shared_gram.best_columns(rounds.scores, size))
        solver = self.solver.on(self.shared.on(subset, state.x, rounds.gradient, state.origin.dual_gradient))
        x: PyTree = subset.take(state.x)
        start, metric = Point(x, trees.zeros_like(x)), subset.metric(state.metric)
        end = inner.from_rest(solver, start, metric, state, goal, _STRAGGLERS)
        x = subset.put(end.x, state.x)
        return _moved(Point(x, problem.f.image(x)), state, end, size / len(rounds.scores))
