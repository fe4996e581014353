"""The solver that holds first-order steps to `xtol`.

A small residual does not make x accurate if the problem is ill-conditioned. The size of a Newton correction
estimates the error of x, as in LAPACK's iterative refinement. So each result of the solver inside is
polished, for as long as the corrections are too large and still shrink.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxprox.batching.lanes import Lanes
from jaxprox.derivatives.polish import krylov_budget, polish
from jaxprox.derivatives.saddle import saddle_problem
from jaxprox.inputs.node import forwarded
from jaxprox.numerics import trees
from jaxprox.numerics.dtypes import PyTree
from jaxprox.results.status import RUNNING, Status, first_status
from jaxprox.solvers.protocol import BaseSolver, Result, Run, Stage, Wrapper
from jaxprox.termination.backward_error import ratios

# The error is about proportional to the residual. So each time that it is too large, the tolerance is cut by
# that excess and a margin, within these bounds.
_LEAST_CUT, _MOST_CUT = 4, 100


class ForwardError(NamedTuple):
    """What the last Newton corrections have shown.

    Attributes:
        known: Whether they were for the present verdict of the solver inside.
        error: The estimate of ‖x − x*‖∞/‖x‖∞.
        replaced: Whether that is of the polished point, which then becomes the result.
        x: That point.
        subgradient: One of h there.
        residual: The norm of its certificate.
        tolerance: The threshold for the residual when the user's own tolerances were first met, or 0.
        factor: The factor on those tolerances now.
    """

    known: Array
    error: Array
    replaced: Array
    x: PyTree
    subgradient: PyTree
    residual: Array
    tolerance: Array
    factor: Array


def _has_result(run: Run) -> Array:
    return (run.status == Status.CONVERGED.value) | (run.status == Status.PRECISION_LIMIT.value)


def _is_due(run: Run) -> Array:
    return _has_result(run) & ~run.forward_error.known


class WithinXtol(Wrapper[Run]):
    """Accepts a result whose error is within `xtol`. Otherwise the steps go on to a tighter tolerance."""

    observed = forwarded("inner.observed")

    def _inside(self, run: Run) -> tuple[BaseSolver[Any], Run]:
        """The solver inside, with the present tolerance, and the run as it knows it."""
        tolerance = self.job.tolerance.tightened(run.forward_error.factor)
        return self.inner.with_job(self.job.replace(tolerance=tolerance)), run.replace(forward_error=None)

    def for_lanes(self, lanes: Lanes) -> Lanes | None:
        inner = self.inner.for_lanes(lanes.derived(lambda solver: solver.inner))
        return None if inner is None else inner.derived(WithinXtol)

    def init(self, deferred: bool = False) -> Run:
        run, no = self.inner.init(deferred), jnp.asarray(False)
        zeros, (nan, zero, one) = trees.zeros_like(run.state.x), map(run.state.number, (jnp.nan, 0, 1))
        return run.replace(forward_error=ForwardError(no, nan, no, zeros, zeros, zero, zero, one))

    def stages(self) -> list[Stage]:
        def passed_on(place: int, stage: Stage) -> Stage:
            def work(run: Run) -> Run:
                solver, bare = self._inside(run)
                return solver.stages()[place].work(bare).replace(forward_error=run.forward_error)

            return stage._replace(work=work)

        others = [passed_on(place, stage) for place, stage in enumerate(self.inner.stages())]
        return [*others, self.once(_is_due, self._corrected)]

    def concluded(self, run: Run) -> Run:
        solver, bare = self._inside(run)
        run = solver.concluded(bare).replace(forward_error=run.forward_error)
        return self.once(_is_due, self._corrected).work(run)

    def _corrected(self, run: Run, wanted: Array) -> Run:
        """The run with a verdict on the error of x, or with a tighter tolerance."""
        (solver, bare), last, problem = self._inside(run), run.forward_error, self.job.problem
        result, xtol = solver.result(bare), run.state.number(self.job.tolerance.xtol)
        solved, split = result.solved, bool(problem.couplings)
        end = polish(
            saddle_problem(problem) if split else problem,
            *(solved.precond, solved.x, solved.smooth_value, krylov_budget(wanted, solved.num_steps)),
            error=solved.error,
            xtol=xtol,
        )
        own, x = (solved.x[0], end.x[0]) if split else (solved.x, end.x)
        subgradient = last.subgradient if split else solved.precond.over_steps(end.subgradient)
        replaced, residual = solver.certifies(bare, x, subgradient, wanted & end.settled)
        distance = jnp.where(replaced, 0, trees.largest(trees.modulus(trees.sub(x, own))))
        size = trees.largest(trees.modulus(trees.where(replaced, x, own)))
        error = jnp.maximum(ratios(distance + end.error, size), trees.epsilon(size) / 2 * jnp.sign(size))

        converged = run.status == Status.CONVERGED.value
        residual = jnp.where(replaced, residual, result.residual)
        tolerance = jnp.maximum(last.tolerance, jnp.where(converged, result.tolerance, 0))
        # The verdict inside is on a tightened tolerance, if the user's own was met before.
        passes = (converged | (last.tolerance > 0)) & (residual <= tolerance) & (error <= xtol)
        factor = last.factor / jnp.clip(_LEAST_CUT * error / xtol, _LEAST_CUT, _MOST_CUT)
        # If a better start has not helped the corrections, rounding is what stops them.
        hopeless = ~converged | (replaced & (error > last.error / 2)) | (factor < trees.epsilon(factor))
        status = first_status(
            (passes, Status.CONVERGED.value),
            (hopeless, Status.PRECISION_LIMIT.value),
            (run.state.num_steps >= run.limit, Status.MAX_STEPS.value),
        )
        going = status == RUNNING
        found = ForwardError(
            ~going,
            error,
            replaced,
            x,
            subgradient,
            residual,
            tolerance,
            jnp.where(going, factor, last.factor),
        )
        return run.replace(status=status, forward_error=found)

    def result(self, run: Run) -> Result:
        (solver, bare), found, problem = self._inside(run), run.forward_error, self.job.problem.as_written
        result = solver.result(bare)
        result = result._replace(
            error=jnp.where(found.known, found.error, jnp.nan),
            tolerance=jnp.maximum(found.tolerance, result.tolerance),
        )
        if problem.couplings:
            return result
        solved = result.solved
        polished = found.x, problem.smooth_value(problem.point(found.x)), found.residual
        x, value, residual = trees.where(
            found.replaced, polished, (solved.x, solved.smooth_value, result.residual)
        )
        if solved.subgradient is not None:
            solved = solved._replace(
                subgradient=trees.where(found.replaced, found.subgradient, solved.subgradient)
            )
        # x is as accurate as was asked, so a derivative leaves it alone.
        solved = solved._replace(x=x, smooth_value=value, residual=residual, certifies=None)
        return result._replace(solved=solved, residual=residual)
