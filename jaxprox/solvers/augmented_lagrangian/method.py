"""The augmented Lagrangian method, around any method for f + h."""

import functools
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxprox.inputs.node import Node, forwarded
from jaxprox.numerics import trees
from jaxprox.numerics.dtypes import PyTree, Scalar
from jaxprox.problem.coupling import Coupling
from jaxprox.problem.problem import Point, Problem
from jaxprox.scaling.curvature import lipschitz_in, steepest_curvature
from jaxprox.scaling.metric import Metric, conformed, fitted_metric
from jaxprox.solvers.augmented_lagrangian.schedule import FIRST_FACTOR, first_schedule, is_hasty, planned
from jaxprox.solvers.augmented_lagrangian.state import SplitState
from jaxprox.splitting.augmented import Augmented, times_rows
from jaxprox.splitting.scales import Scales, measured_scales
from jaxprox.stepping.method import Method
from jaxprox.stepping.start import first_point
from jaxprox.termination.split_residuals import certificate_at, measure, quick_norms

PERIOD = 8  # calls of the inner method between two looks at the residuals, which cost about two steps


def _augmented(problem: Problem, multipliers: tuple[PyTree, ...], penalties: tuple[PyTree, ...]) -> Problem:
    f = Augmented(problem.f, problem.couplings, multipliers, penalties)
    return problem.replace(f=f, couplings=(), written=None)


def subproblem(problem: Problem, state: SplitState) -> Problem:
    """What the inner method minimises: the augmented Lagrangian at the state's multipliers, plus h."""
    return _augmented(problem, state.multipliers.x, state.scales.penalties(state.factors))


def _gram(coupling: Coupling, weights: PyTree, direction: PyTree) -> PyTree:
    return coupling.adjoint(times_rows(weights, coupling.forward(direction)), direction)


class AugmentedLagrangian(Node):
    """Minimises f(x) + h(x) + Σ g(Kx), for a problem that `Problem.split` has put in that form.

        x ≈ argmin f(x) + h(x) + Σ min over z of g(z) + (P/2)‖Kx + y/P − z‖²
        y ← y + P(Kx − z)

    `inner` takes the steps of the first line. `schedule.py` decides when y and P change. The errors of the
    subproblems have a finite sum and P stays within bounds, so for a convex problem with multipliers and
    bounded iterates the method converges (Rockafellar, 1976; Eckstein, 2003).
    """

    inner: Method[Any]
    atol: Scalar = 0.0

    searches = forwarded("inner.searches")
    scales = forwarded("inner.scales")

    def check(self, problem: Problem) -> None:
        """Raises an error if the inner method cannot take the subproblems."""
        if not all(c.term.has_value for c in problem.couplings) and (
            self.inner.needs_values or self.inner.parts.restart == "function"
        ):
            raise ValueError(
                f"`method` {type(self.inner).__name__} compares values of F, and a term that is split off "
                'has none. Give `Custom` a `value`, or use a method that needs none, such as "auto".'
            )
        self.inner.check(problem.replace(couplings=()))

    def init(self, problem: Problem, x0: PyTree) -> SplitState:
        """The state at x0, with multipliers of zero."""
        x = first_point(problem, x0).x
        scales = measured_scales(problem, x, x)
        factors = jnp.full(len(problem.couplings), FIRST_FACTOR, trees.real_dtype(x))
        multipliers = tuple(trees.zeros_like(coupling.forward(x)) for coupling in problem.couplings)
        first = _augmented(problem, multipliers, scales.penalties(factors))
        inner = self.inner.start(first, first.point(x), scales.metric(factors))
        unknown, count = inner.number(jnp.inf), inner.num_steps
        state = SplitState(
            *(inner, Point(multipliers), factors, scales, None, first_schedule(factors)),
            *(count, unknown, unknown, count),
        )
        return state if self.searches else self.with_scales(problem, state, scales)

    def step(self, problem: Problem, state: SplitState) -> SplitState:
        """The state after one step of the inner method, with the update before it and the look after it."""
        state = self._prepared(problem, state)
        inner = self.inner.step(subproblem(problem, state), state.inner)
        return self._looked(problem, state.replace(inner=inner, phase=state.phase + 1))

    def stride(self, problem: Problem, state: SplitState, limit: Array) -> SplitState:
        """`step` up to the next look, or to the step `limit`. The multipliers stay out of the inner loop."""
        state = self._prepared(problem, state)
        fixed = subproblem(problem, state)
        inner, phase = lax.while_loop(
            lambda carry: (carry[1] < PERIOD) & carry[0].running & (carry[0].num_steps < limit),
            lambda carry: (self.inner.step(fixed, carry[0]), carry[1] + 1),
            (state.inner, state.phase),
        )
        return self._looked(problem, state.replace(inner=inner, phase=phase))

    def observed(self, problem: Problem, state: SplitState) -> tuple[Point, Array, Array]:
        """The point, the dual residual and the L for the history."""
        point, residual, lipschitz = self.inner.observed(subproblem(problem, state), state.inner)
        return Point(point.x, point.image[0]), residual, lipschitz

    def with_scales(self, problem: Problem, state: SplitState, scales: Scales) -> SplitState:
        """The state in other scales."""
        state = state.replace(scales=scales)
        if not self.searches:
            problem, x = lax.stop_gradient((problem, state.x))
            metric = self._metric(problem, state)
            given = problem.f.lipschitz_bound() if self.inner.lipschitz is None else self.inner.lipschitz
            own = state.number(given)
            own = own if metric.diagonal is None else lipschitz_in(metric, own, problem, x)
            grams = [
                functools.partial(_gram, *pair) for pair in zip(problem.couplings, scales.rows, strict=True)
            ]
            curvatures = jnp.stack([own, *(steepest_curvature(gram, metric, x) for gram in grams)])
            state = state.replace(curvatures=curvatures)
        return self._retargeted(problem, state, state.number(1))

    def _metric(self, problem: Problem, state: SplitState) -> Metric:
        """The metric of the steps. A fixed step keeps the one in which its `curvatures` were measured."""
        if state.inner.metric.diagonal is None:
            return Metric()
        factors = state.factors if self.searches else jnp.full_like(state.factors, FIRST_FACTOR)
        fitted = fitted_metric(problem, conformed(state.scales.metric(factors), state.inner.metric))
        # A method that does not scale its steps may still have room for a metric, which the driver fills.
        return trees.where(self._is_unscaled(state), state.inner.metric, fitted)

    def _is_unscaled(self, state: SplitState) -> Array:
        metric = state.inner.metric
        return jnp.asarray(metric.diagonal is None) if self.scales else metric.is_euclidean()

    def _retargeted(self, problem: Problem, state: SplitState, change: Array) -> SplitState:
        """The inner method on the next subproblem, after the factors changed by at least `change`."""
        metric, lipschitz = self._metric(problem, state), state.lipschitz
        if state.curvatures is not None:
            lipschitz = state.curvatures[0] + jnp.sum(state.factors * state.curvatures[1:])
        else:  # some searches never lower L by themselves
            lipschitz *= jnp.where(self._is_unscaled(state), jnp.minimum(change, 1), 1)
        inner = state.inner.replace(metric=metric, lipschitz=lipschitz)
        return state.replace(
            inner=self.inner.retargeted(subproblem(problem, state), inner, is_hasty(state.num_steps))
        )

    def _prepared(self, problem: Problem, state: SplitState) -> SplitState:
        """The state on the subproblem that the last look has planned."""
        plan = state.schedule

        def changed() -> tuple[Any, ...]:
            augmented: Any = subproblem(problem, state).f
            estimates = Point(augmented.estimates(state.x, state.inner.point.image))
            multipliers = trees.where(plan.solved, estimates, state.multipliers)
            new = state.replace(multipliers=multipliers, factors=plan.factors)
            return self._retargeted(problem, new, jnp.min(plan.factors / state.factors)).inner, multipliers

        due = plan.solved | jnp.any(plan.factors != state.factors)
        inner, multipliers = lax.cond(due, changed, lambda: (state.inner, state.multipliers))
        done = plan._replace(solved=jnp.asarray(False))
        return state.replace(inner=inner, multipliers=multipliers, factors=plan.factors, schedule=done)

    def _looked(self, problem: Problem, state: SplitState) -> SplitState:
        """The state after a look at the residuals, if one is due. The plan waits for the next step."""
        problem, frozen, atol = lax.stop_gradient((problem, state, state.number(self.atol)))
        augmented: Any = subproblem(problem, frozen).f
        inner, scales = frozen.inner, frozen.scales
        certificate = certificate_at(augmented, inner.point, inner.point, inner.subgradient)
        response = scales.own.apply(inner.x)
        at = measure(augmented, scales, frozen.factors, inner, certificate, response, atol, quick_norms)
        halved = at.error <= frozen.record / 2
        fields = {
            "schedule": planned(frozen.schedule, at, inner.num_steps),
            "phase": jnp.zeros_like(state.phase),
            "residual": at.error,
            "record": jnp.where(halved, at.error, frozen.record),
            "record_step": jnp.where(halved, inner.num_steps, state.record_step),
        }
        return trees.where(state.phase >= PERIOD, state.replace(**fields), state)
