"""The whole solve as pure functions, for a loop of the user's own."""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxprox.driver.arguments import posed, read_job, read_options
from jaxprox.driver.execute import launcher, program
from jaxprox.driver.loops import looped
from jaxprox.driver.outcome import announce
from jaxprox.driver.solution import solution_of
from jaxprox.driver.state import SolverState
from jaxprox.inputs.node import Node
from jaxprox.numerics import trees
from jaxprox.numerics.dtypes import PyTree, Scalar, is_traced
from jaxprox.numerics.reductions import norms
from jaxprox.problem.problem import Problem, gradient_of
from jaxprox.problem.term import needs_splitting
from jaxprox.results.solution import Solution
from jaxprox.results.status import Status
from jaxprox.solvers.job import Adjoint, Job
from jaxprox.solvers.protocol import BaseSolver, Run
from jaxprox.termination.tolerance import Tolerance

# The problem counts as unchanged if a step is at most this factor longer, or within this many roundings of x.
# Two programs that compute the same step can differ by that much.
_SAME_FACTOR, _SAME_ROUNDINGS = 4, 256


def _movement(solver: BaseSolver[Any], run: Run) -> tuple[Array, Array]:
    """How far a proximal gradient step would move x, and the size to which its rounding is relative."""
    problem, state = lax.stop_gradient(solver.subproblem(run.state))
    x, metric, gradient = state.x, state.metric, gradient_of(problem, state.x)
    moved, _ = metric.descend(problem.h, x, gradient, state.lipschitz)
    way, size, slope = norms(
        metric.extent(trees.sub(moved, x)), metric.extent(x), metric.standardise(gradient)
    )
    return way, size + slope / state.lipschitz


@program
def _init(job: Job, solver: BaseSolver[Any], _: None) -> tuple[Array, Run, Array]:
    run = looped(solver, None, "none")
    return solver.is_running(run), run, _movement(solver, run)[0]


@program
def _step(
    job: Job, solver: BaseSolver[Any], run: Run, running: Array, last: Array
) -> tuple[Array, Run, Array]:
    run = looped(solver, run, "one")
    return solver.is_running(run), run, jnp.where(running, _movement(solver, run)[0], last)


@program
def _solution(job: Job, solver: BaseSolver[Any], run: Run, last: Array) -> Solution:
    """The solution for a run, with the status `MAX_STEPS` if the steps were taken on another problem.

    That shows in a proximal gradient step that would move x much further than it did at the last `step`.
    """
    end, (movement, size) = solver.concluded(run), _movement(solver, run)
    allowed = _SAME_FACTOR * last + _SAME_ROUNDINGS * trees.epsilon(size) * jnp.nan_to_num(size, posinf=0)
    other = jnp.isfinite(last) & ~(movement <= allowed)
    end = end.replace(status=jnp.where(other, Status.MAX_STEPS.value, end.status))
    solution = solution_of(job, solver, end, run.state.x)
    return solution.replace(residual=jnp.where(other, jnp.inf, solution.residual))


def _kind(job: Job) -> tuple[Any, ...]:
    """What a state's structure depends on, beside the shapes of the problem."""
    method = type(job.method), job.method.searches, job.method.scales, job.scales_late
    options = job.adjoint == "unrolled", job.history and job.length, job.tolerance.xtol is None
    return *method, *options, needs_splitting(job.problem)


def _checked(problem: Any) -> Problem:
    if not isinstance(problem, Problem):
        raise TypeError(f"`problem` must be a `jaxprox.Problem(f, h)`; got {type(problem).__name__}.")
    return problem


class Solver(Node):
    """The whole of `solve` as pure functions, to put in a loop of your own.

    With the same options, a loop of `step` while `state.running` gives the status, the steps and, to
    rounding, the x of `solve`. That holds under `jit` and `vmap`, with working sets and with split terms.
    Pass the same problem to `init`, to each `step` and to `solution`. To go on with another, pass the
    `state` of the solution to `init`.

    The arguments are those of `solve`. A solver is a pytree, whose numeric options are its leaves.

    Examples:
        >>> f = losses.LeastSquares([[1.0, 0.0], [0.0, 1.0]], [3.0, 0.5])
        >>> solver, problem = jaxprox.Solver("sr2_fista"), jaxprox.Problem(f, prox.L1(1.0))
        >>> state = solver.init(problem)
        >>> state = jax.lax.while_loop(lambda s: s.running, lambda s: solver.step(problem, s), state)
        >>> sol = solver.solution(problem, state)
        >>> sol.x.round(4).tolist(), bool(sol.converged)
        ([2.0, 0.0], True)
    """

    _options: Job

    def __init__(
        self,
        method: Any = "auto",
        *,
        rtol: Scalar | None = None,
        atol: Scalar = 0.0,
        xtol: Scalar | None = None,
        max_steps: int = 20_000,
        adjoint: Adjoint = "implicit",
        history: bool = False,
        progress: bool = False,
        throw: bool = False,
        **options: Any,
    ) -> None:
        if misplaced := sorted(options.keys() & {"args", "has_aux"}):
            raise TypeError(f"`{misplaced[0]}` belongs to the problem. Pass it to `jaxprox.Problem`.")
        flags = {"history": history, "progress": progress, "throw": throw}
        self._options = read_options(
            method, options, Tolerance(rtol, atol, xtol), max_steps, adjoint, **flags
        )

    def init(self, problem: Problem, x0: PyTree = None) -> SolverState:
        """The state before the first step. `x0` is as for `solve`, and may be the `state` of a solution."""
        job = read_job(self._options, _checked(problem), x0)
        running, run, movement = launcher(job)(_init, job)
        return SolverState(running, run, movement, _kind(job))

    def step(self, problem: Problem, state: SolverState) -> SolverState:
        """The state after the steps up to the next termination check, or after a round on a working set.

        With `adjoint="unrolled"` it is a single step of the method, which can be differentiated.
        """
        job = self._job(problem, state)
        running, run, movement = launcher(job)(_step, job, state._run, state.running, state._movement)
        return SolverState(running, run, movement, state._kind)

    def solution(self, problem: Problem, state: SolverState) -> Solution:
        """The `Solution`, with its derivatives with respect to `problem`.

        If the state is still running, this is what `solve` would give had `max_steps` ended it here, and
        there is no warning. The status is also `MAX_STEPS` if the steps have solved another problem.
        """
        job = self._job(problem, state)
        solution = launcher(job)(_solution, job, state._run, state._movement)
        unfinished = is_traced(state.running) or state.running.any()
        return announce(solution, job.throw, Status.MAX_STEPS if unfinished else job.expected)

    def _job(self, problem: Problem, state: SolverState) -> Job:
        if not isinstance(state, SolverState):
            raise TypeError(
                f"`state` must come from `Solver.init` or `Solver.step`; got {type(state).__name__}. "
                "To continue from the `state` of a solution, pass it to `init`."
            )
        if jnp.ndim(state.running):
            raise ValueError("`state` holds a batch of solves. Call this under `jax.vmap`, as `init` was.")
        job = posed(self._options, _checked(problem), lax.stop_gradient(state.x))
        if _kind(job) != state._kind:
            raise ValueError(
                "`state` comes from a solver with another method or other options, or from another kind of "
                "problem. Pass `state.x` to `init` to start afresh from it."
            )
        return job

    def __repr__(self) -> str:
        job = self._options
        return f"Solver({job.method!r}, rtol={job.tolerance.rtol}, max_steps={job.max_steps})"
