"""The base of every method: `init` and `step`, around the recurrence that a method writes."""

import dataclasses
from collections.abc import Iterator
from typing import Any, ClassVar, Generic, Self, cast

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxprox.inputs.arrays import as_flag
from jaxprox.inputs.node import Node, is_valid, scalar, static
from jaxprox.inputs.ranges import POSITIVE
from jaxprox.numerics import trees
from jaxprox.numerics.dtypes import PyTree, Scalar, full_precision, is_traced
from jaxprox.problem.problem import Point, Problem
from jaxprox.problem.term import needs_splitting
from jaxprox.results.status import Status
from jaxprox.scaling.curvature import lipschitz_in, measured_metric
from jaxprox.scaling.metric import Metric, fitted_metric
from jaxprox.stepping.moduli import Assumption, consistency
from jaxprox.stepping.oracle import PROX_MARGIN, Oracle, Parts
from jaxprox.stepping.restart import check_restart, should_restart
from jaxprox.stepping.start import first_point, first_state, unless_empty
from jaxprox.stepping.state import S, State
from jaxprox.stepping.step import Step


class Method(Node, Generic[S]):
    """The base of a method. A subclass is a dataclass and a pytree, whose numeric options are its leaves.

    It writes `iterate`, and `begin` if it keeps more than x. It then has `init` and `step`.

    Args:
        lipschitz: A known L: a fixed step, with no search.
        scaling: Whether to run in variables scaled to the curvature of f, as `Auto` does.

    Attributes:
        takes_nonconvex: Whether the method is sound for an h that is not even weakly convex.
        needs_values: Whether it compares values of F, so that h must have them.
    """

    lipschitz: Scalar | None = scalar(POSITIVE, default=None, kw_only=True)
    scaling: bool | None = static(default=False, kw_only=True)

    takes_nonconvex: ClassVar[bool] = False
    needs_values: ClassVar[bool] = False

    # What a subclass writes. Its options are then arrays in the precision of the solve.

    def iterate(self, oracle: Oracle, state: S) -> tuple[Step, S]:
        """The recurrence: the result of one `oracle.search`, and the state with its own fields renewed."""
        raise NotImplementedError(f"{type(self).__name__} must define `iterate(oracle, state)`.")

    def begin(self, oracle: Oracle, state: State) -> S:
        """The first state, from `state.extended`."""
        return cast(S, state)

    @property
    def parts(self) -> Parts:
        """The rules for the step size and the restarts, and the moduli."""
        return Parts()

    def assumptions(self, problem: Problem) -> Iterator[Assumption]:
        """What the method needs of the problem and of its options."""
        yield from ()

    def drop_momentum(self, oracle: Oracle, state: S) -> S:
        """The state after a restart, or after y has left the domain of f. By default, as at `begin`."""
        return state.replace(**vars(self.begin(oracle, state.common())))

    # What a user calls.

    @full_precision()
    def init(self, problem: Problem, x0: PyTree = None) -> S:
        """The state at `x0`, which may be left out if the loss knows its shape."""
        problem, x = problem.prepare(x0)
        self.check(problem)
        point = first_point(problem, x)
        return self.start(problem, point, measured_metric(problem, point.x) if self.scales else Metric())

    @full_precision()
    def step(self, problem: Problem, state: S) -> S:
        """The state after one step. If no step can be found, x stays and the state records why."""
        problem, method = problem.bind(state.x), self._in_precision(state.x)
        oracle = method._oracle(problem, state)
        if problem.mode == "unrolled" and self.searches:  # a search has no derivative, so its end is replayed
            frozen = lax.stop_gradient(state)
            found, _ = method.iterate(method._oracle(lax.stop_gradient(problem), frozen), frozen)
            oracle = dataclasses.replace(oracle, replay=found)
        step, moved = method.iterate(oracle, state)
        moved, stayed = method._accepted(oracle, step, moved), method._rejected(oracle, step, state)
        trials = state.num_trials + step.trials - jnp.maximum(state.retries, 0)
        return trees.where(step.accepted, moved, stayed).replace(num_trials=trials)

    # What the driver calls.

    @property
    def searches(self) -> bool:
        """Whether L is found by backtracking."""
        return self.lipschitz is None and self.parts.line_search is not None

    @property
    def scales(self) -> bool:
        """Whether the steps are scaled to the curvature of f, if h allows that."""
        return bool(self.scaling)

    def check(self, problem: Problem) -> None:
        """Raises an error if the method cannot take this problem. It does no work on a device."""
        name, h = type(self).__name__, problem.h
        if needs_splitting(problem):
            raise TypeError(
                f"This problem has a term with no prox, or a loss with kinks, which {name} cannot step on by "
                "itself. Pass the method to `solve`, which splits such terms off."
            )
        if h.nonconvex and not self.takes_nonconvex:
            raise ValueError(
                f"`method` {name} is not sound for a nonconvex `h` such as L0 or KSparse. "
                'Use "auto" or "ista".'
            )
        if self.needs_values and not h.has_value:
            raise ValueError(
                f"`method` {name} compares values of F, and this `h` has none. "
                'Give `Custom` a `value`, or use a method that needs none, such as "auto".'
            )
        if self.parts.restart == "function" and not h.has_value:
            raise ValueError(
                '`restart="function"` needs the value of `h`. Give `Custom` a `value`, or use "gradient".'
            )
        from_loss = self.lipschitz is None and not self.searches
        if from_loss and jax.eval_shape(lambda f: f.lipschitz_bound(), problem.f) is None:
            raise ValueError(
                f"`method` {name} must know the Lipschitz constant of ∇f, and `f` gives no "
                'bound. Pass `lipschitz=`, or use a method that searches, such as "auto".'
            )
        for holds, message in self._assumptions(problem):
            if not is_traced(holds) and not holds:
                raise ValueError(message)

    def start(self, problem: Problem, point: Point, measured: Metric) -> S:
        """The state at `point`, where `measured` is the metric that the curvature of f suggests."""
        method = self._in_precision(point.x)
        metric = fitted_metric(problem, measured) if self.scales else Metric()
        valid = is_valid((method, problem))
        for holds, _ in method._assumptions(lax.stop_gradient(problem)):
            valid &= holds
        if method.lipschitz is not None and not problem.h.nonconvex:  # or else the prox does not exist
            valid &= method.lipschitz > -jnp.asarray(problem.h.convexity).astype(method.lipschitz.dtype)
        estimate = method._first_lipschitz(lax.stop_gradient(problem))
        if estimate is not None and metric.diagonal is not None:
            estimate = lipschitz_in(metric, estimate, problem, point.x)
        state = first_state(problem, point, metric, estimate, valid)
        return method._begun(problem, unless_empty(problem, state, valid))

    def renewed(self, problem: Problem, state: S) -> S:
        """The method begun anew, from the point, the metric and the L of `state`. The counts go on.

        So does an unfinished search: only an accepted step clears `retries`, so every search has an end.
        """
        common = state.common().replace(restarts=state.restarts + 1)
        return state.replace(**vars(self._in_precision(state.x)._begun(problem, common)))

    def retargeted(self, problem: Problem, state: S, inexact: Array) -> S:
        """The state for a problem that has changed a little. If `inexact`, it may keep its momentum."""
        return self.renewed(problem, state)

    def certified(self, problem: Problem, state: S) -> State:
        """The state whose point has a subgradient of h, and so a certificate."""
        return state

    def observed(self, problem: Problem, state: S) -> tuple[Point, Array, Array]:
        """The point, the residual and the L for the history."""
        residual = trees.norm(trees.add(problem.gradient_at(state.point), state.subgradient))
        return state.point, residual, state.lipschitz

    def returned(self, state: S) -> Any:
        """The `state` of the solution."""
        return state

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.scaling is not None:
            self.scaling = as_flag(self.scaling, "scaling")
        line_search, _, restart = self.parts
        check_restart(restart)
        if self.lipschitz is not None and line_search is not None and line_search.initial is not None:
            raise ValueError(
                "`lipschitz` fixes the step and `initial_lipschitz` starts a search; got both. Pass only one."
            )

    def _in_precision(self, x: PyTree) -> Self:
        real = trees.real_dtype(x)
        return lax.stop_gradient(jax.tree.map(lambda leaf: jnp.asarray(leaf).astype(real), self))

    def _oracle(self, problem: Problem, state: State) -> Oracle:
        return Oracle(problem, state, self.parts, self.parts.line_search if self.searches else None)

    def _assumptions(self, problem: Problem) -> Iterator[Assumption]:
        if self.parts.moduli is not None:
            yield from consistency(self.parts.moduli, problem, self.lipschitz)
        yield from self.assumptions(problem)

    def _first_lipschitz(self, problem: Problem) -> Scalar | None:
        """The first L, for steps that are not scaled, or None to take it from a secant."""
        if self.lipschitz is not None:
            return self.lipschitz
        if self.parts.line_search is not None:
            return self.parts.line_search.initial
        bound = cast(Array, problem.f.lipschitz_bound())
        least = -PROX_MARGIN * jnp.asarray(problem.h.convexity).astype(bound.dtype)
        return jnp.maximum(jnp.where(bound > 0, bound, 1), least)

    def _begun(self, problem: Problem, state: State) -> S:
        oracle = self._oracle(problem, state)
        if self.searches or state.metric.diagonal is not None:
            state = state.replace(lipschitz=oracle.lowered(1))
        if self.parts.restart == "function":
            state = state.replace(objective=oracle.objective(state.point))
        return self.begin(self._oracle(problem, state), state)

    def _accepted(self, oracle: Oracle, step: Step, state: S) -> S:
        """Moves to the step's point, and applies the restart rule."""
        kept = jnp.maximum(step.lipschitz, state.lipschitz)
        moved = state.replace(
            point=step.point,
            subgradient=step.subgradient,
            residual=step.residual,
            lipschitz=jnp.where(step.below_rounding, kept, step.lipschitz),
            num_steps=state.num_steps + 1,
            retries=jnp.zeros_like(state.retries),
        )
        if self.parts.restart is None:
            return moved
        if self.parts.restart == "function":
            moved = moved.replace(objective=oracle.objective(step))
        restarted = self.drop_momentum(oracle, moved).replace(restarts=moved.restarts + 1)
        return trees.where(should_restart(step, state.objective, moved.objective), restarted, moved)

    def _rejected(self, oracle: Oracle, step: Step, state: S) -> S:
        """Goes on with the search, drops a momentum that left the domain of f, or gives up."""
        failure = Status.LINE_SEARCH_FAILED if self.searches else Status.NON_FINITE
        stayed = state.replace(
            retries=step.trials, status=jnp.where(step.exhausted, failure.value, state.status)
        )
        if oracle.problem.f.finite_everywhere:
            return stayed
        restarted = self.drop_momentum(oracle, state).replace(
            retries=jnp.full_like(state.retries, -1),
            restarts=state.restarts + 1,
            status=jnp.where(state.retries < 0, Status.NON_FINITE.value, state.status),
        )
        return trees.where(step.outside, restarted, stayed)
