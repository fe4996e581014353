"""What every solver is: a first run, a few stages that move a run on, and a result.

One *pass* gives each stage its turn, in order. A solve repeats passes for as long as the run is running.
A solver says only what is due and how to do it. The loops in `driver/loops.py` decide when.
"""

from collections.abc import Callable
from typing import Any, Generic, NamedTuple, Self, TypeVar

import jax.numpy as jnp
from jax import Array

from jaxprox.batching import lockstep
from jaxprox.batching.lanes import Lanes
from jaxprox.derivatives.implicit import Solved
from jaxprox.inputs.node import Node, forwarded
from jaxprox.numerics.dtypes import PyTree
from jaxprox.problem.problem import Point, Problem
from jaxprox.results.solution import History
from jaxprox.results.status import RUNNING
from jaxprox.solvers.job import Job
from jaxprox.stepping.state import State
from jaxprox.termination.movement import Trail


class Run(Node):
    """A solve in progress. Each solver adds its own fields.

    Attributes:
        state: The state of the steps. It has x, an estimate `residual`, and the counts.
        status: RUNNING, or the verdict.
        target: The estimate of the residual at which the next termination check is made.
        deadline: The step at which one is made anyway.
        first: The number of the step at which this call began.
        limit: The last step allowed.
        resumed_at: The steps that a resumed state came with. If its data have changed, `first` is 0.
        history: The record of the steps, if one was asked for.
        fuel: The trials that are left until control returns to Python, if it is to return at all.
        forward_error: What is known of the error of x, if the job has an `xtol`.
        trail: Earlier points, from which the error of x is estimated. It is None for Newton steps.
    """

    state: Any
    status: Array
    target: Array
    deadline: Array
    first: Array
    limit: Array
    resumed_at: Array | None
    history: History | None
    fuel: Array | None
    forward_error: Any
    trail: Trail

    @property
    def running(self) -> Array:
        """Whether there is no verdict yet."""
        return self.status == RUNNING

    @property
    def fuelled(self) -> Array | bool:
        """Whether there is fuel for another trial."""
        return self.fuel is None or self.fuel > 0

    @property
    def pause(self) -> Array:
        """The step of the next termination check, unless the target is met sooner."""
        return self.deadline

    @property
    def needs_check(self) -> Array:
        """Whether a termination check is due."""
        return self.running & has_arrived(self.state, self.target, self.pause)

    @property
    def needs_steps(self) -> Array:
        """Whether steps are due."""
        return self.running & self.fuelled & ~has_arrived(self.state, self.target, self.pause)

    def spending(self, trials: Array) -> Self:
        """The run with this much less fuel."""
        return self if self.fuel is None else self.replace(fuel=self.fuel - trials.astype(self.fuel.dtype))

    def with_earlier_steps(self, state: Any) -> Any:
        """The state to return, which also counts the steps that a resumed state had taken on other data."""
        return state if self.resumed_at is None else state.with_earlier_steps(self.resumed_at - self.first)


R = TypeVar("R", bound=Run)


def has_arrived(state: Any, target: Array, deadline: Array) -> Array:
    """Whether the steps have met the target or the deadline, or can go no further.

    A termination check leaves an infinite residual, which meets no target, and a rejected trial leaves the
    residual as it is. So a step is accepted between any two checks, and `max_steps` bounds the passes too.
    """
    met = (state.residual <= target) & (state.residual < jnp.inf)
    return met | (state.num_steps >= deadline) | ~state.running


class Stage(NamedTuple):
    """One kind of work on a run.

    Attributes:
        due: Whether a run needs it now. It reads only the run, and works on a batch of runs as well.
        work: The run after some of that work. A run that does not need it stays as it is. A batch repeats
            this until no lane needs it, so enough of it must end the need.
        rank: The order in which a batch serves its lanes, lowest first.
        width: The number of lanes that it serves at a time, if the usual share would not suit.
        takes_steps: Whether it moves a progress bar on.
    """

    due: Callable[[Any], Array]
    work: Callable[[Any], Any]
    rank: Callable[[Any], Array] = lambda run: run.state.num_trials
    width: int | None = None
    takes_steps: bool = True


class Result(NamedTuple):
    """What a finished run has found, before derivatives are attached.

    Attributes:
        solved: The point, or for a split problem the pair of it and its multipliers.
        residual: The norm of its certificate.
        tolerance: The threshold for that.
        infeasibility: The norm of the primal residual of the split terms.
        state: The state from which a later solve can go on.
        advice: An `Advice` on the scales of the variables.
        paths: The `FastPath`s that were taken.
        error: An estimate of ‖x − x*‖∞/‖x‖∞, if the solver has one.
    """

    solved: Solved
    residual: Array
    tolerance: Array
    infeasibility: Array
    state: Any
    advice: Array
    paths: Array
    error: Array | None = None


class BaseSolver(Node, Generic[R]):
    """A solver for one job. Its methods are pure functions of a run."""

    @property
    def job(self) -> Job:
        """The job, whose problem is ready to be stepped on."""
        raise NotImplementedError

    def with_job(self, job: Job) -> Self:
        """The same solver for a changed job."""
        raise NotImplementedError

    def init(self, deferred: bool = False) -> R:
        """The run before its first step. If `deferred`, the first pass may be left to complete it."""
        raise NotImplementedError

    def stages(self) -> list[Stage]:
        """The stages of a pass."""
        raise NotImplementedError

    def check(self, run: R, wanted: Array | bool = True) -> R:
        """The run after a termination check. A caller that will discard it says that it is not `wanted`."""
        raise NotImplementedError

    def result(self, run: R) -> Result:
        """What a finished run has found."""
        raise NotImplementedError

    def certifies(self, run: R, x: PyTree, subgradient: PyTree, wanted: Array) -> tuple[Array, Array]:
        """Whether a polished point can stand for the result of a finished run, and its residual."""
        return jnp.asarray(False), run.state.number(jnp.inf)

    def step(self, state: Any) -> Any:
        """The state after one step of the method."""
        raise NotImplementedError

    def observed(self, state: Any) -> tuple[Point, Array, Array]:
        """The point, the residual and the L for the history."""
        raise NotImplementedError

    def subproblem(self, state: Any) -> tuple[Problem, State]:
        """The problem f + h on which the method now steps, and its state there."""
        return self.job.problem, state

    def is_settled(self, run: R) -> Array:
        """Whether unrolled steps may stop: a check would surely pass, or the residual is mere rounding."""
        raise NotImplementedError

    def is_running(self, run: R) -> Array:
        """Whether another pass has work to do."""
        return run.running

    def concluded(self, run: R) -> R:
        """The run with a verdict, as if it had reached `max_steps` if it has none yet."""
        last = run.replace(limit=jnp.minimum(run.limit, run.state.num_steps))
        return self.once(lambda run: run.running, self.check).work(last)

    def for_lanes(self, lanes: Lanes) -> Lanes | None:
        """These lanes of such solvers, made ready to run together, or None if they are best run in turn."""
        return lanes.derived(lambda solver: solver.with_job(solver.job.replace(lanes=lanes.count)))

    def once(self, due: Callable[[Any], Array], change: Callable[[Any, Array], Any]) -> Stage:
        """A stage that applies `change(run, is_due)` once when it is `due`. It must not record a step."""

        def work(run: R) -> R:
            needed, batched = due(run), self.job.batched
            changed = lockstep.when(
                needed, lambda run: change(run, needed), run.replace(history=None), batched
            )
            return changed.replace(history=run.history)

        return Stage(due, work, takes_steps=False)


class Innermost(BaseSolver[R]):
    """A solver that wraps no other, and so holds the job."""

    own: Job

    job = forwarded("own")

    def with_job(self, job: Job) -> Self:
        return self.replace(own=job)


class Wrapper(BaseSolver[R]):
    """A solver around another, which has its job and does whatever the wrapper does not do differently."""

    inner: Any

    job = forwarded("inner.job")
    check = forwarded("inner.check")
    result = forwarded("inner.result")
    subproblem = forwarded("inner.subproblem")

    def with_job(self, job: Job) -> Self:
        return self.replace(inner=self.inner.with_job(job))
