"""The solver with working sets. It puts rounds on a few columns in the place of most steps."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxprox.batching.lanes import Lanes
from jaxprox.batching.lockstep import when
from jaxprox.inputs.node import forwarded, static
from jaxprox.methods.auto import Auto, AutoState
from jaxprox.numerics import trees
from jaxprox.numerics.dtypes import PyTree
from jaxprox.numerics.platform import on_one_cpu
from jaxprox.problem.problem import gradient_of
from jaxprox.results.paths import FastPath
from jaxprox.solvers import progress_bar
from jaxprox.solvers.first_order.check import Gradients, checked
from jaxprox.solvers.first_order.run import FirstOrderRun
from jaxprox.solvers.first_order.start import counted_from, has_same_data
from jaxprox.solvers.job import MANY_LANES, Job
from jaxprox.solvers.protocol import Result, Stage, Wrapper, has_arrived
from jaxprox.solvers.working_sets import shared_gram
from jaxprox.solvers.working_sets.rounds import Rounder
from jaxprox.solvers.working_sets.shared_gram import SharedGram
from jaxprox.solvers.working_sets.state import (
    CHECK,
    COUNTS,
    RANK,
    ROUND,
    STEPS,
    Earlier,
    Rounds,
    WorkingState,
)
from jaxprox.sparsity import costs, selection
from jaxprox.termination.normwise import residual_and_threshold
from jaxprox.termination.progress import Progress

_PATIENCE = 12  # rankings without progress, after which the steps are on all columns until there is some
_FIRST_WINDOW = 256  # steps: a check or a measurement passes over all columns, and costs as much as a hundred
_FEW_STEPS = 200  # a lane that may take fewer is better served by steps on all columns


def is_possible(job: Job) -> bool:
    """Whether working sets may serve the job, alone or in a batch. A history needs steps on all columns."""
    if not (isinstance(job.method, Auto) and job.method.unaided and job.method.scales) or job.history:
        return False
    if job.resumed and not isinstance(job.start, WorkingState):
        return False
    problem = job.problem
    return selection.is_sparse_model(problem, job.x0) and (
        costs.worthwhile(problem) or shared_gram.suits(problem)
    )


def _is(phase: int) -> Any:
    return lambda run: run.running & (run.rounds.phase == phase)


def _with_rounds(run: FirstOrderRun, **changes: Any) -> FirstOrderRun:
    return run.replace(rounds=run.rounds._replace(**changes))


class WorkingSets(Wrapper[FirstOrderRun]):
    """Ranks the columns of a sparse model by the gradient on all of them, and solves on the best.

    If the support outgrows every working set, the solver inside steps on all columns until the next ranking.
    It also makes the termination checks, so a verdict is always about the whole problem.

    Attributes:
        active: Whether rounds are taken. A small problem leaves all to the solver inside, unless it is one
            of many that have a `shared` Gram matrix.
    """

    active: bool = static()
    shared: SharedGram | None = None

    certifies = forwarded("inner.certifies")

    def for_lanes(self, lanes: Lanes) -> Lanes | None:
        def batched(solver: WorkingSets, shared: SharedGram | None = None) -> WorkingSets:
            inner = solver.inner.with_job(solver.job.replace(lanes=lanes.count))
            return WorkingSets(inner, shared is not None, shared)

        if on_one_cpu() and lanes.count >= MANY_LANES and shared_gram.suits(self.job.problem):
            sharing = lanes.derived(lambda own: batched(own, SharedGram.of(own.job.problem, own.job.x0)))
            if sharing.common.shared.gram is not None:
                return sharing
        # On a CPU, a lane's own working sets save more than shared products would.
        return None if self.active and on_one_cpu() else lanes.derived(batched)

    def init(self, deferred: bool = False) -> FirstOrderRun:
        job = self.job
        first = job.start.earlier if job.resumed else None  # its round may have been cut short
        if first is not None:
            same = has_same_data(job.problem, first)  # with other data, the run begins afresh at the last x
            first = first.replace(point=first.point.replace(x=trees.where(same, first.x, job.start.x)))
        run = self.inner.with_job(job.replace(start=_plain(first)) if job.resumed else job).init()
        state, count = run.state, jnp.zeros((), jnp.int32)
        progress, unknown = Progress(state.number(jnp.inf), count), state.number(jnp.inf)
        if first is not None:
            progress = trees.where(same, Progress(first.least, first.idle), progress)
            done = jnp.where(same, job.start.num_steps, 0)
            run = run.replace(first=done, limit=done + job.max_steps, resumed_at=job.start.num_steps)
            run = counted_from(job, run, job.start)
        if self.active:
            later = None if run.remeasure is None else jnp.maximum(run.remeasure, 2 * _FIRST_WINDOW)
            run = run.replace(
                deadline=jnp.minimum(state.num_steps + _FIRST_WINDOW, run.limit), remeasure=later
            )
        scores = jnp.zeros(job.problem.f.stored_matrix.shape[1], jnp.float32)
        earlier = _earlier(state, progress) if costs.worthwhile(job.problem) else None
        gradient = job.problem.gradient_at(state.point)
        rounds = Rounds(
            phase=count + RANK,
            gradient=gradient,
            residual=unknown,
            scores=scores,
            choice=count,
            gain=jnp.zeros((), jnp.float32),
            rankings=count,
            progress=progress,
            near=jnp.asarray(False),
            earlier=earlier,
        )
        run = run.replace(rounds=rounds)
        # A round ranks only a few lanes at a time. One problem leaves this to it, and so compiles it once.
        return run if self.shared is None else self._ranked(run, gradient)

    @property
    def _rounder(self) -> Rounder:
        return Rounder(self.inner.on(self.job.problem.replace(mode="single")), self.shared)

    def stages(self) -> list[Stage]:
        if not self.active:
            return self.inner.stages()

        def round_is_due(run: FirstOrderRun) -> Array:
            return _is(RANK)(run) | (_is(ROUND)(run) & run.fuelled)

        def rank(run: FirstOrderRun) -> Array:  # lanes that have chosen the same size share a round
            return run.rounds.rankings * (self._rounder.kinds + 1) + run.rounds.choice

        return [
            *self.inner.measurements(),
            Stage(lambda run: _is(STEPS)(run) & run.fuelled, self._steps),
            self.once(round_is_due, self._round)._replace(
                rank=rank, width=shared_gram.WIDTH, takes_steps=True
            ),
            self.once(_is(CHECK), self._check),
        ]

    def _steps(self, run: FirstOrderRun) -> FirstOrderRun:
        """Steps on all columns, which keep their momentum from one ranking to the next."""
        rounder, wanted = self._rounder, _is(STEPS)(run)
        target = jnp.maximum(rounder.goal(run).enough, run.target)
        end = rounder.solver.iterate(run.replace(target=target, deadline=jnp.where(wanted, run.deadline, 0)))
        phase = jnp.where(wanted & has_arrived(end.state, target, run.pause), RANK, run.rounds.phase)
        return _with_rounds(run.replace(state=end.state, fuel=end.fuel), phase=phase)

    def _round(self, run: FirstOrderRun, _: Array) -> FirstOrderRun:
        """A round, if the columns are ranked, and then the next ranking."""
        problem, state, wanted = self.job.problem, run.state, _is(ROUND)(run)
        if run.rounds.earlier is not None:
            run = _with_rounds(run, earlier=_earlier(state, run.rounds.progress))
        point, fields, cost = self._rounder.round(run, wanted)
        moved = run.rounds.rankings > 0  # the first gradient is known
        gradient = when(moved, lambda _: problem.gradient_at(point), run.rounds.gradient, self.job.batched)
        point = point.replace(gradient=None if state.point.gradient is None else gradient)
        state = state.replace(point=point, age=jnp.where(wanted, 0, state.age), **fields)
        run = self._ranked(run.replace(state=state).spending(cost), gradient)
        if self.job.progress and not self.job.batched:
            progress_bar.report(state.num_steps - run.first, self.job.max_steps, run.rounds.residual)
        return run

    def _certified(self, state: AutoState, gradient: PyTree) -> AutoState:
        """The state with the subgradient of h that leaves the least of this gradient."""
        certificate = selection.least_certificate(self.job.problem, state.metric, state.x, gradient)
        return state.replace(subgradient=trees.sub(certificate, gradient))

    def _ranked(self, run: FirstOrderRun, gradient: PyTree) -> FirstOrderRun:
        """The run with the scores of its columns, and with what is next."""
        job, state, last, rounder = self.job, run.state, run.rounds, self._rounder
        unit = state.origin.dual_gradient
        scores, support, wanted = selection.priorities(job.problem, state.metric, state.x, gradient, unit)
        choice, gain = rounder.choose(scores, support, wanted)
        residual, threshold = residual_and_threshold(
            job.tolerance, run.reference, self._certified(state, gradient), gradient
        )
        # The first ranking has no round behind it, and its x0 may be infeasible.
        progress = Progress(last.progress.record, last.progress.mark + 1).noted(residual, 0)
        progress = trees.where(last.rankings > 0, progress, last.progress)
        idle = progress.mark
        whole = (idle >= _PATIENCE) | (self.shared is not None and job.max_steps < _FEW_STEPS)
        choice = jnp.where(whole, rounder.kinds, choice)
        # Idle rounds are very short. So they end the window of steps, twice before they are given up.
        ended = (idle > 0) & (idle % (_PATIENCE // 2) == 0)
        run = run.replace(
            state=state.replace(residual=residual),
            target=jnp.where(last.near, run.target, threshold),
            deadline=jnp.where(ended, jnp.minimum(run.deadline, state.num_steps), run.deadline),
        )
        due = last.near | has_arrived(run.state, run.target, run.pause)
        run = run.replace(trail=run.trail.noted(state, residual, ~due))
        return _with_rounds(
            run.replace(state=state.replace(residual=jnp.where(due, residual, jnp.inf))),
            phase=jnp.where(due, CHECK, jnp.where(choice < rounder.kinds, ROUND, STEPS)).astype(jnp.int32),
            gradient=gradient,
            residual=residual,
            scores=scores,
            choice=choice,
            gain=gain,
            rankings=last.rankings + 1,
            progress=progress,
        )

    def check(self, run: FirstOrderRun, wanted: Array | bool = True) -> FirstOrderRun:
        gradient = self.job.problem.gradient_at(run.state.point)
        return self._checked(_with_rounds(run, gradient=gradient), wanted)

    def _checked(self, run: FirstOrderRun, wanted: Array | bool) -> FirstOrderRun:
        """The termination check, with a new gradient of f as it is written.

        The gradient of the detected form, which the ranking has left, serves only for the probes.
        """
        problem, detected = self.job.problem, run.rounds.gradient
        written = detected if problem.written is None else gradient_of(problem.as_written, run.state.x)
        run = run.replace(state=self._certified(run.state, written))
        return checked(self.job, run, wanted, Gradients(written, detected))

    def _check(self, run: FirstOrderRun, wanted: Array) -> FirstOrderRun:
        """A restart may move x and spoil the ranking, so steps on all columns follow it.

        Until x is near, the next round keeps the ranking's target. That of the check depends on earlier
        points, which a resumed run does not have.
        """
        end, near = self._checked(run, wanted), run.rounds.near | (run.rounds.residual <= run.target)
        end = end.replace(target=jnp.where(near, end.target, run.target))
        ranked = (end.state.restarts == run.state.restarts) & (run.rounds.choice < self._rounder.kinds)
        return _with_rounds(end, phase=jnp.where(ranked, ROUND, STEPS).astype(jnp.int32), near=near)

    def result(self, run: FirstOrderRun) -> Result:
        result, rounds, problem = self.inner.result(run), run.rounds, self.job.problem
        state, modelled = result.state, costs.uses_model(problem, run.state.x)
        paths = FastPath.WORKING_SETS | (FastPath.GRAM_MODEL if modelled else 0)
        result = result._replace(paths=result.paths | jnp.where(rounds.rankings > 0, paths.value, 0))
        if rounds.earlier is None:
            return result

        def working(state: AutoState, progress: Progress, earlier: WorkingState | None) -> WorkingState:
            least, idle = progress
            return state.extended(
                WorkingState, gradient=rounds.gradient, least=least, idle=idle, earlier=earlier
            )

        point, counts, progress = trees.where(
            rounds.rankings > 0, rounds.earlier, _earlier(run.state, rounds.progress)
        )
        age = jnp.where(counts["num_steps"] == run.state.num_steps, state.age, 0)
        counts["num_steps"] += state.num_steps - run.state.num_steps
        point = point if problem.written is None else trees.zeros_like(state.point).replace(x=point.x)
        first = state.replace(point=point, age=age, **counts)
        return result._replace(state=working(state, rounds.progress, working(first, progress, None)))


def _earlier(state: AutoState, progress: Progress) -> Earlier:
    return Earlier(state.point, {name: getattr(state, name) for name in COUNTS}, progress)


def _plain(state: Any) -> AutoState:
    return AutoState(**{field.name: getattr(state, field.name) for field in AutoState._fields})
