"""The base of the built-in methods: `init` and `step`, around the few things that a method must say."""

from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxprox.core import reductions, search, trees
from jaxprox.core.arrays import PyTree, Scalar, as_flag
from jaxprox.core.curvature import lipschitz_in, measured_metric
from jaxprox.core.metric import Metric, fitted_metric
from jaxprox.core.node import POSITIVE, Node, is_valid, scalar, static
from jaxprox.core.problem import Point, Problem
from jaxprox.core.search import Plan, Test, Trial
from jaxprox.core.state import State, first_point, first_state
from jaxprox.core.status import RUNNING, Status


class Method(Node):
    """A method: a pure `init`/`step` pair, and a pytree whose numeric options are its leaves."""

    # A subclass writes `begin`, `plan`, `update` and `restart_from`. They see a bound problem, and options
    # that are arrays in the precision of the solve.

    lipschitz: Scalar | None = scalar(POSITIVE, default=None, kw_only=True)
    scaling: bool | None = static(default=False, kw_only=True)

    moving_anchor: ClassVar[bool] = False  # whether the plan's anchor depends on the trial L
    compares_values: ClassVar[bool] = True  # False tests a convex loss by its slopes alone
    takes_nonconvex: ClassVar[bool] = False  # whether it is sound for an h that is not weakly convex

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.scaling is not None:
            self.scaling = as_flag(self.scaling, "scaling")

    def init(self, problem: Problem, x0: PyTree = None) -> Any:
        """The state at `x0`, which may be left out if the loss knows its shape."""
        problem, x = problem.prepare(x0)
        self.check(problem)
        point = first_point(problem, x)
        return self.start(problem, point, measured_metric(problem, point.x) if self.scales else Metric())

    def start(self, problem: Problem, point: Point, measured: Metric) -> Any:
        """The state at `point`, where `measured` is the metric that the curvature of f suggests."""
        method = self._in_precision(point.x)
        metric = fitted_metric(problem, measured) if self.scales else Metric()
        valid = is_valid((method, problem)) & method.admits(problem)
        estimate = method.first_estimate(lax.stop_gradient(problem))
        if estimate is not None and metric.diagonal is not None:
            estimate = lipschitz_in(metric, estimate, problem, point.x)
        state = first_state(problem, point, metric, estimate, valid)
        if self.searches or metric.diagonal is not None:
            state = state.replace(
                lipschitz=jnp.maximum(state.lipschitz, method.least_lipschitz(problem, state))
            )
        return method.begin(problem, state)

    def renewed(self, problem: Problem, state: Any) -> Any:
        """The method begun anew, from the point, the metric and the L of `state`. The counts go on."""
        method = self._in_precision(state.x)
        lipschitz = jnp.maximum(state.lipschitz, method.least_lipschitz(problem, state))
        counts = {"retries": jnp.zeros_like(state.retries), "restarts": state.restarts + 1}
        fresh = method.begin(problem, state.common().replace(lipschitz=lipschitz, **counts))
        return state.replace(**{field.name: getattr(fresh, field.name) for field in fresh._fields})

    def step(self, problem: Problem, state: Any) -> Any:
        """The state after one step. If no step can be found, x stays and the state records why."""
        problem, method = problem.bind(state.x), self._in_precision(state.x)
        if problem.mode == "unrolled":  # the search has no derivative, so its last trial is made again
            trial, tried, exhausted = method._search(*lax.stop_gradient((problem, state)))
            plan = method.plan(problem, state, trial.lipschitz)
            at = search.survey(problem, plan.anchor, values=False)
            trial = trial._replace(point=search.propose(problem, state, plan, at, trial.lipschitz)[0])
        else:
            trial, tried, exhausted = method._search(problem, state)
        trial = trial._replace(point=problem.completed(trial.point))
        if problem.f.quadratic:
            certificate = trees.add(problem.gradient_at(trial.point), trial.subgradient)
            trial = trial._replace(residual=jnp.sqrt(reductions.inner(certificate, certificate)))
        moved = state.replace(
            point=trial.point,
            subgradient=trial.subgradient,
            residual=trial.residual,
            lipschitz=jnp.where(trial.blind, jnp.maximum(trial.lipschitz, state.lipschitz), trial.lipschitz),
            num_steps=state.num_steps + 1,
            retries=jnp.zeros_like(tried),
        )
        moved = method.update(problem, state, moved, trial)
        stayed = method._after_rejection(problem, state, trial, tried, exhausted)
        trials = state.num_trials + tried - jnp.maximum(state.retries, 0)
        return trees.where(trial.accepted, moved, stayed).replace(num_trials=trials)

    def _in_precision(self, x: PyTree) -> Self:
        return lax.stop_gradient(
            jax.tree.map(lambda leaf: jnp.asarray(leaf).astype(trees.real_dtype(x)), self)
        )

    def _search(self, problem: Problem, state: Any) -> tuple[Trial, Array, Array]:
        first, increase = self.schedule(problem, state)
        values = self.compares_values and self.searches
        fixed = (
            None
            if self.moving_anchor
            else search.survey(problem, self.plan(problem, state, first).anchor, values)
        )
        test = self.searches and self.test(problem, state)

        def try_at(lipschitz: Array) -> Trial:
            plan = self.plan(problem, state, lipschitz)
            at = fixed or search.survey(problem, plan.anchor, values)
            return search.attempt(problem, state, plan, at, lipschitz, test)

        if not self.searches:
            return try_at(first), jnp.ones_like(state.retries), jnp.asarray(True)
        has_value = test is True and not problem.f.quadratic and (values or not problem.f.convex)
        zero, no = jnp.zeros_like(first), jnp.asarray(False)
        point, subgradient = trees.zeros_like((Point(state.x, state.point.image), state.subgradient))
        blank = Trial(zero, point, subgradient, zero if has_value else None, zero, zero, zero, no, no, no)
        start = jnp.maximum(state.retries, 0)
        return search.backtrack(try_at, blank, first, increase, start, once=problem.mode == "single")

    def _after_rejection(
        self, problem: Problem, state: Any, trial: Trial, tried: Array, exhausted: Array
    ) -> Any:
        """Goes on with the search, drops a momentum that left the domain of f, or gives up."""
        failure = Status.LINE_SEARCH_FAILED if self.searches else Status.NON_FINITE
        stayed = state.replace(retries=tried, status=jnp.where(exhausted, failure.value, state.status))
        if problem.f.quadratic:
            return stayed
        restarted = self.restart_from(problem, state).replace(
            retries=jnp.full_like(tried, -1),
            restarts=state.restarts + 1,
            status=jnp.where(state.retries < 0, Status.NON_FINITE.value, state.status),
        )
        return trees.where(trial.outside, restarted, stayed)

    @property
    def searches(self) -> bool:
        """Whether L is found by backtracking."""
        return False

    def check(self, problem: Problem) -> None:
        """Raises an error if the method cannot take this problem. It does no work on a device."""
        if problem.h.nonconvex and not self.takes_nonconvex:
            raise ValueError(
                f"`method` {type(self).__name__} is not sound for a nonconvex `h` such as L0 or KSparse. "
                'Use "auto" or "ista".'
            )

    def admits(self, problem: Problem) -> Array:
        """Whether the options suit the problem, for values that only the run shows."""
        if self.lipschitz is None or problem.h.nonconvex:
            return jnp.asarray(True)
        return self.lipschitz > -jnp.asarray(problem.h.convexity).astype(self.lipschitz.dtype)

    @property
    def scales(self) -> bool:
        """Whether the steps are scaled to the curvature of f, if h allows that."""
        return bool(self.scaling)

    def first_estimate(self, problem: Problem) -> Scalar | None:
        """The first L, for steps that are not scaled, or None to take it from a secant."""
        return self.lipschitz

    def least_lipschitz(self, problem: Problem, state: Any) -> Array:
        """The floor of the search, which keeps a weakly convex prox well defined."""
        tiny = state.number(jnp.finfo(state.lipschitz.dtype).tiny ** 0.75)
        if problem.h.nonconvex:
            return tiny
        modulus = lax.stop_gradient(state.number(problem.h.convexity))
        if isinstance(problem.h.convexity, float) and problem.h.convexity >= 0:
            return tiny
        return jnp.maximum(tiny, -1.05 * modulus / state.metric.least())

    def schedule(self, problem: Problem, state: Any) -> tuple[Array, Array]:
        """The first trial L of this step, and its factor on each rejection."""
        return state.lipschitz, state.number(2)

    def test(self, problem: Problem, state: Any) -> Test | bool:
        """The method's own acceptance test, or True for the usual one."""
        return True

    def begin(self, problem: Problem, state: State) -> Any:
        """The first state, with the method's own fields."""
        return state

    def plan(self, problem: Problem, state: Any, lipschitz: Array) -> Plan:
        """Where the step with this trial L starts."""
        return Plan(state.point)

    def update(self, problem: Problem, old: Any, new: Any, trial: Trial) -> Any:
        """`new`, which already has the accepted point and its L, with the method's own fields brought on."""
        return new

    def restart_from(self, problem: Problem, state: Any) -> Any:
        """The state with no momentum, so that the next anchor is x."""
        return state


def is_running(state: State) -> Array:
    """Whether a further step is possible."""
    return state.status == RUNNING
