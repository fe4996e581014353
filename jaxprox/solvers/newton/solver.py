"""The solver behind `method="newton"`."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxprox.batching.lockstep import when
from jaxprox.derivatives import implicit
from jaxprox.derivatives.factorised import SaddlePoint
from jaxprox.derivatives.preconditioner import Preconditioner, SaddleCentring, preconditioner_of
from jaxprox.newton.factorised import factorised_step, refined
from jaxprox.newton.nonlinear import nonlinear_step
from jaxprox.newton.step import Step
from jaxprox.newton.subproblem import Subproblem
from jaxprox.numerics import trees
from jaxprox.numerics.reductions import median_size
from jaxprox.problem.dense import DenseProblem
from jaxprox.problem.problem import Point, Problem
from jaxprox.results.paths import FastPath
from jaxprox.results.status import RUNNING, Status, first_status
from jaxprox.scaling.metric import Metric, fitted_metric
from jaxprox.solvers import monitor
from jaxprox.solvers.fallback import prefers_start
from jaxprox.solvers.iteration import begun
from jaxprox.solvers.newton import schedule
from jaxprox.solvers.newton.check import Measured, measured
from jaxprox.solvers.newton.start import first_state
from jaxprox.solvers.newton.state import NewtonState
from jaxprox.solvers.protocol import Innermost, Result, Run, Stage
from jaxprox.splitting.augmented import Augmented
from jaxprox.stepping import start
from jaxprox.stepping.state import State
from jaxprox.termination.progress import Progress
from jaxprox.termination.rays import has_diverged, is_ray_of_descent, proves_infeasible
from jaxprox.termination.thresholds import default_rtol
from jaxprox.termination.tolerance import Tolerance
from jaxprox.termination.underflow import is_faint
from jaxprox.termination.verdict import Findings, verdict

_POLISH = 200  # the most steps from a loose solution to one that is accurate enough for a derivative
_STRIDE = 4  # the most steps between two checks. A check costs about two
# The steps without progress before the default `rtol` is loosened. ρ crosses its whole range in about 15
# steps, so this lets it try each value three times.
_PATIENCE = 50
_LAST_STEPS = 25  # further idle steps, in which the default `rtol` is looser


@functools.partial(jax.jit, inline=True)  # so that the shapes and the loop share one trace
def _newton_step(dense: DenseProblem, x: Array, on: Subproblem) -> Step:
    return (factorised_step if dense.linear else nonlinear_step)(dense, x, on)


def _ends_stride(step: Step, on: Subproblem) -> Array:
    return step.sufficient | step.failed | (on.steps % _STRIDE == 0)


class NewtonSolver(Innermost[Run]):
    """The proximal method of multipliers (Rockafellar, 1976), with semismooth Newton steps."""

    dense: DenseProblem

    def init(self, deferred: bool = False) -> Run:
        state = first_state(self.job, self.dense)
        run = begun(Run, self.job, state, state.number(-jnp.inf), self.job.max_steps)  # no target
        return run.replace(trail=None)

    def stages(self) -> list[Stage]:
        def stride(run: Run) -> Run:
            """The most Newton steps between two termination checks.

            A history needs a check after each step. So does a batch with nonlinear rows: its steps cost more
            than checks, and its lanes would otherwise wait for each other.
            """
            single = self.job.history or self.job.progress or (self.job.batched and not self.dense.linear)
            state = self.advanced(run.state, run.state.num_steps + 1 if single else run.limit)
            moved = monitor.moved(self, run, state).spending(state.num_steps - run.state.num_steps)
            return trees.where(run.running, self.check(trees.where(run.needs_steps, moved, run)), run)

        def rank(run: Run) -> Array:  # most new subproblems take one step, so those lanes go together
            return jnp.where(run.state.subproblem.steps > 0, 0, 1 + run.state.num_steps)

        return [Stage(lambda run: run.running & run.fuelled, stride, rank)]

    def check(self, run: Run, wanted: Array | bool = True) -> Run:
        state = run.state
        status = first_status(
            (~state.running, state.status), (state.num_steps >= run.limit, Status.MAX_STEPS.value)
        )
        return run.replace(status=status)

    def advanced(self, state: NewtonState, limit: Array) -> NewtonState:
        """The state after the steps to the end of a stride or to the step `limit`, and after a check."""
        dense, on, count = self.dense, state.subproblem, state.num_steps

        def going(carry: tuple[Step, Array]) -> Array:
            step, taken = carry
            ended = _ends_stride(step, on._replace(steps=on.steps + taken)) | (count + taken >= limit)
            return (taken == 0) | ~ended

        def stepped(carry: tuple[Step, Array]) -> tuple[Step, Array]:
            last, taken = carry
            return _newton_step(dense, last.x, on._replace(shift=last.system.shift)), taken + 1

        blank = trees.zeros_like(jax.eval_shape(_newton_step, dense, state.iterate, on))
        blank = blank._replace(start=state.iterate, system=blank.system._replace(shift=on.shift))
        step, taken = lax.while_loop(going, stepped, (blank, jnp.zeros_like(count)))
        on, step = on._replace(steps=on.steps + taken, shift=step.system.shift), refined(dense, step, on)
        state = state.replace(iterate=step.x, subproblem=on, num_steps=count + taken)
        dense = dense.at(step.x)
        at = measured(dense, state, step, default_rtol(step.x) * self._slack(state))
        state = state.replace(
            x=dense.coordinates.tree(at.x), residual=at.backward, certificate=at.certificate
        )
        return trees.where(_ends_stride(step, on), self.replace(dense=dense)._decided(state, step, at), state)

    def _decided(self, state: NewtonState, step: Step, at: Measured) -> NewtonState:
        """The state with a verdict, or with its next subproblem."""
        epsilon, (record, idle_steps) = trees.epsilon(step.x), state.progress
        # Steps are idle if rounding alone could explain what is left to do.
        idle = (record <= epsilon**0.5) | (step.solved & (at.correction <= at.noise))
        idle_steps += jnp.where(idle, jnp.where(step.solved, 1, _STRIDE), 0)
        progress = Progress(record, idle_steps).noted(at.backward, 0, 1 / 2)
        # A large ρ magnifies rounding in y. It also weakens Δ, which keeps rounding from moving x far.
        wandering = (at.backward <= epsilon**0.5) & (at.excused < at.correction) & (at.correction <= at.noise)
        noisy = ((at.backward > self._rtol(state)) & (at.backward < 2 * at.magnified)) | wandering
        following = schedule.following(self.dense, state, step, noisy)
        ray = self._ray(state, step, step.solved & (progress.record == record))
        anchored = state.first._replace(damping=state.first.weights, anchored=jnp.asarray(True))
        iterate, following = trees.where(
            ray == Status.UNBOUNDED.value, (anchored.centre, anchored), (step.x, following)
        )
        status = self._verdict(state, step, at, ray)
        progress = trees.where(status == RUNNING, progress, state.progress)  # it decides `sol.tolerance`
        return state.replace(iterate=iterate, subproblem=following, progress=progress, status=status)

    def _ray(self, state: NewtonState, step: Step, wanted: Array) -> Array:
        """`INFEASIBLE` or `UNBOUNDED` if the last subproblem has shown a ray of y or x, or else RUNNING."""
        dense, units, on = self.dense, state.units, state.subproblem

        def found(_: Array) -> Array:
            return first_status(
                (proves_infeasible(dense, step.x, step.y - on.y, units), Status.INFEASIBLE.value),
                (~on.anchored & is_ray_of_descent(dense, step.x - on.centre, units), Status.UNBOUNDED.value),
            )

        return when(wanted, found, state.status)

    def _slack(self, state: NewtonState) -> Array:
        """The factor by which the default tolerance is looser once the steps have stalled."""
        return self.job.tolerance.settling(state, state.progress.mark >= _PATIENCE)

    def _rtol(self, state: NewtonState) -> Array:
        return self.job.tolerance.relative(state) * self._slack(state)

    def _verdict(self, state: NewtonState, step: Step, at: Measured, ray: Array) -> Array:
        """x has converged if its backward error is small, and further corrections would not change it."""
        on, rtol, tolerance, found = state.subproblem, self._rtol(state), self.job.tolerance, at.certificate
        atol, underflow = state.number(tolerance.atol), is_faint(found.scale)
        settled = at.correction <= rtol * at.size + at.excused
        settled &= found.error <= tolerance.most_error(state) / 2  # it is an estimate, and no bound
        absolute = (atol > 0) & (jnp.maximum(found.residual, found.infeasibility) <= atol)
        accurate = tolerance.xtol is None or found.error <= state.number(tolerance.xtol)
        unbounded = on.anchored & (at.primal <= default_rtol(rtol))
        infeasible = (ray == Status.INFEASIBLE.value) | (
            not self.dense.linear and has_diverged(on.y, at.primal)
        )
        findings = Findings(
            passes=(((at.backward <= rtol) & settled) | absolute) & accurate & ~underflow & ~unbounded,
            finite=trees.all_finite((step.gradient, step.system.diagonal, on.y, on.penalties)),
            stalled=underflow | (state.progress.mark >= _PATIENCE + _LAST_STEPS),
            proof=first_status((unbounded, Status.UNBOUNDED.value), (infeasible, Status.INFEASIBLE.value)),
        )
        return verdict(findings, state)

    def observed(self, state: NewtonState) -> tuple[Point, Array, Array]:
        return self.job.problem.point(state.x), state.certificate.residual, state.number(jnp.nan)

    def _by_blocks(self, state: NewtonState) -> tuple[tuple[Any, ...], ...]:
        """y, z and the penalties for ρ = 1, each with a pytree for h and one for each coupling."""
        parts = self.dense.by_blocks(state.certificate.y, state.certificate.z, state.subproblem.penalties)
        rows = [
            (b.coordinates.tree(y), b.coordinates.tree(z), b.coordinates.weight_tree(p))
            for b, y, z, p in parts
        ]
        return tuple(zip(*rows, strict=True))

    def _metric(self, state: NewtonState) -> Metric:
        """The curvature of the augmented Lagrangian for ρ = 1."""
        return Metric(
            self.dense.coordinates.weight_tree(
                self.dense.at(state.iterate).squares.adjoint(state.subproblem.penalties)
            )
        )

    def subproblem(self, state: NewtonState) -> tuple[Problem, State]:
        problem, (ys, _, _) = self.job.problem, self._by_blocks(state)
        penalties = tuple(block.steps(own) for block, own in self.dense.by_blocks(state.subproblem.penalties))
        f = Augmented(problem.f, problem.couplings, ys[1:], penalties[1:])
        problem = problem.replace(f=f, couplings=(), written=None) if problem.couplings else problem
        metric = fitted_metric(problem, self._metric(state))
        return problem, start.first_state(problem, problem.point(state.x), metric, 1, state.running)

    def _solved(self, run: Run) -> implicit.Solved:
        """The point to differentiate."""
        problem, state, metric = self.job.problem, run.state, self._metric(run.state)
        ys, zs, penalties = self._by_blocks(state)
        sound = _is_sound(state, run.status)
        precond = preconditioner_of(problem, metric, trees.largest(metric.diagonal))
        value = problem.as_written.smooth_value(problem.as_written.point(state.x))
        solved = implicit.Solved(state.x, value, precond, sound, state.num_steps, subgradient=ys[0])
        if problem.couplings:
            shapes = jax.tree.map(jnp.ones_like, metric.diagonal)
            steps = trees.multiply(trees.each(precond.steps, shapes), shapes)
            solved = solved._replace(
                x=(state.x, ys[1:]),
                precond=Preconditioner((steps, penalties[1:]), SaddleCentring(Metric())),
                subgradient=(ys[0], trees.scale(-1, zs[1:])),
                error=state.residual,
            )
        if self.job.adjoint == "implicit":
            return solved._replace(factorisable=jax.tree_util.Partial(_saddle_point, self, state, sound))
        damping = implicit.damping_for(state.residual)
        return solved._replace(sound=trees.all_finite(solved.x), damping=damping, error=None)

    def _returned(self, run: Run) -> NewtonState:
        """The last state, or one at the start with nothing certified if that is better."""
        last, unknown = run.state, run.state.number(jnp.inf)
        certificate = last.certificate._replace(residual=unknown, infeasibility=last.number(0), error=unknown)
        x0 = self.dense.coordinates.tree(last.first.centre)
        start = last.replace(x=x0, residual=unknown, certificate=certificate)
        return trees.where(prefers_start(self.job, x0, last.x, run.status), start, last)

    def result(self, run: Run) -> Result:
        state = self._returned(run)
        certificate, tolerance = state.certificate, self.job.tolerance
        # A residual that fails in some component is above its tolerance by that component's factor.
        scale = jnp.fmin(certificate.scale, certificate.residual / state.residual)
        threshold = state.number(tolerance.atol) + self._rtol(state) * scale
        none = jnp.zeros_like(run.status)
        looser = jnp.where(self._slack(state) > 1, FastPath.LOOSER_RTOL.value, none)
        return Result(
            self._solved(run.replace(state=state)),
            certificate.residual,
            threshold,
            certificate.infeasibility,
            run.state,
            none,
            looser + FastPath.NEWTON_STEPS.value,
            certificate.error,
        )


def _is_sound(state: NewtonState, status: Array) -> Array:
    return implicit.is_sound(status, jnp.maximum(state.residual, state.certificate.error))


def _saddle_point(solver: NewtonSolver, state: NewtonState, sound: Array) -> SaddlePoint:
    """The point to differentiate. A solve to a given tolerance is *polished*: it goes on to the default."""
    job, dense = solver.job, solver.dense
    if job.given_tolerance:
        solver, limit = solver.with_job(job.replace(tolerance=Tolerance())), state.num_steps + _POLISH
        state = lax.while_loop(
            lambda state: state.running & (state.num_steps < limit),
            lambda state: solver.advanced(state, limit),
            state.replace(status=jnp.where(sound, RUNNING, Status.MAX_STEPS.value).astype(jnp.int32)),
        )
        sound = _is_sound(state, state.status)
    certificate, size = state.certificate, median_size(dense.coordinates.vector(state.x) / state.units)
    on, sizes = state.subproblem, jnp.where(size > 0, size, state.first_size) * state.units
    return SaddlePoint(state.x, certificate.y, certificate.z, on.penalties / on.boosts, sizes, sound)
