"""The solver behind `method="newton"`. Each of its steps is followed by a termination check."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxprox.batching.lockstep import when
from jaxprox.derivatives import implicit
from jaxprox.derivatives.preconditioner import Preconditioner, SaddleCentring, preconditioner_of
from jaxprox.numerics import trees
from jaxprox.numerics.reductions import largest_size
from jaxprox.problem.dense import DenseProblem
from jaxprox.problem.problem import Point, Problem
from jaxprox.results.status import Status, first_status
from jaxprox.scaling.metric import Metric, fitted_metric
from jaxprox.solvers.iteration import begun, iterated
from jaxprox.solvers.newton import schedule
from jaxprox.solvers.newton.check import Measured, measured
from jaxprox.solvers.newton.start import first_state
from jaxprox.solvers.newton.state import NewtonState
from jaxprox.solvers.newton.step import Step, newton_step
from jaxprox.solvers.protocol import Innermost, Result, Run, Stage
from jaxprox.splitting.augmented import Augmented
from jaxprox.stepping import start
from jaxprox.stepping.state import State
from jaxprox.termination.backward_error import ROUNDINGS
from jaxprox.termination.progress import Progress
from jaxprox.termination.rays import is_ray_of_descent, proves_infeasible
from jaxprox.termination.tolerance import default_rtol

_PASS = 8  # steps in a pass: most warm starts, and many cold ones, need no more
_TURN = 4  # steps that the lanes of a batch take before others are chosen
_PATIENCE = 50  # idle steps. ρ crosses its whole range in about 15, so this lets it try each value thrice


class NewtonSolver(Innermost[Run]):
    """The proximal method of multipliers (Rockafellar, 1976), with semismooth Newton steps."""

    dense: DenseProblem

    def init(self, deferred: bool = False) -> Run:
        state = first_state(self.job, self.dense)
        return begun(Run, self.job, state, state.number(-jnp.inf), _PASS)  # the steps give their own verdict

    def stages(self) -> list[Stage]:
        def steps(run: Run) -> Run:
            run = iterated(self, run, lambda state: (self.step(state), 1), _TURN, False)
            return trees.where(run.needs_check, self.check(run), run)

        return [Stage(lambda run: run.running & run.fuelled & (run.needs_steps | run.needs_check), steps)]

    def check(self, run: Run, wanted: Array | bool = True) -> Run:
        state = run.state
        status = first_status(
            (~state.running, state.status), (state.num_steps >= run.limit, Status.MAX_STEPS.value)
        )
        return run.replace(status=status, deadline=jnp.minimum(state.num_steps + _PASS, run.limit))

    def step(self, state: NewtonState) -> NewtonState:
        dense, units, epsilon = self.dense, state.units, trees.epsilon(state.iterate)
        step = newton_step(dense, state.iterate, state.subproblem)
        at = measured(dense, state, step)

        # Steps are idle if rounding alone could explain what is left to do.
        idle = (state.progress.record <= epsilon**0.5) | (step.solved & (at.correction <= at.noise))
        progress = Progress(state.progress.record, state.progress.mark + idle.astype(jnp.int32))
        progress = progress.noted(at.backward, 0, 1 / 2)
        largest = jnp.maximum(state.largest, largest_size(step.x / units))
        # A large ρ magnifies rounding in y. It also weakens Δ, which keeps rounding from moving x far.
        wandering = (at.backward <= epsilon**0.5) & (at.excused < at.correction) & (at.correction <= at.noise)
        noisy = (at.backward < ROUNDINGS * at.magnified) | wandering
        following = schedule.following(dense, state, step, largest, noisy)
        ray = self._ray(state, step, at)
        again = state.first.centre, state.first._replace(anchored=jnp.asarray(True))
        iterate, following = trees.where(ray == Status.UNBOUNDED.value, again, (step.x, following))
        return state.replace(
            x=dense.coordinates.tree(at.x),
            residual=at.backward,
            certificate=at.certificate,
            iterate=iterate,
            subproblem=following,
            largest=largest,
            progress=progress,
            num_steps=state.num_steps + 1,
            status=self._verdict(state, step, at, progress, ray),
        )

    def _ray(self, state: NewtonState, step: Step, at: Measured) -> Array:
        """`INFEASIBLE` or `UNBOUNDED` if the last subproblem has shown a ray of y or x, or else RUNNING."""
        dense, units, on = self.dense, state.units, state.subproblem

        def found(_: Array) -> Array:
            return first_status(
                (proves_infeasible(dense, step.x, step.y - on.y, units), Status.INFEASIBLE.value),
                (~on.anchored & is_ray_of_descent(dense, step.x - on.centre, units), Status.UNBOUNDED.value),
            )

        return when(step.solved & (2 * at.backward > state.residual), found, state.status)

    def _verdict(self, state: NewtonState, step: Step, at: Measured, progress: Progress, ray: Array) -> Array:
        """x has converged if its backward error is small, and further corrections would not change it."""
        on, tolerance = state.subproblem, self.job.tolerance
        rtol, atol = tolerance.relative(state), state.number(tolerance.atol)
        refined = at.correction <= rtol * largest_size(at.x / state.units) + at.excused
        absolute = (atol > 0) & (jnp.maximum(at.certificate.residual, at.certificate.infeasibility) <= atol)
        return first_status(
            (on.anchored & (at.primal <= default_rtol(rtol)), Status.UNBOUNDED.value),
            (((at.backward <= rtol) & refined) | absolute, Status.CONVERGED.value),
            (ray == Status.INFEASIBLE.value, ray),
            (~trees.all_finite((step.gradient, step.hessian, on.y, on.penalties)), Status.NON_FINITE.value),
            (progress.mark >= _PATIENCE, Status.PRECISION_LIMIT.value),
        )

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
        squares = self.dense.replace(matrix=self.dense.matrix**2)
        return Metric(self.dense.coordinates.weight_tree(squares.adjoint(state.subproblem.penalties)))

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
        sound = implicit.is_sound(run.status, jnp.maximum(state.residual, state.certificate.error))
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
            return solved
        damping = implicit.damping_for(state.residual)
        return solved._replace(sound=trees.all_finite(solved.x), damping=damping, error=None)

    def result(self, run: Run) -> Result:
        state, certificate, tolerance = run.state, run.state.certificate, self.job.tolerance
        # A residual that fails in some component is above its tolerance by that component's factor.
        scale = jnp.fmin(certificate.scale, certificate.residual / state.residual)
        threshold = state.number(tolerance.atol) + tolerance.relative(state) * scale
        none = jnp.zeros_like(run.status)
        return Result(
            self._solved(run),
            certificate.residual,
            threshold,
            certificate.infeasibility,
            state,
            none,
            none,
            certificate.error,
        )
