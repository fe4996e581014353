"""From a finished run to its `Solution`, whose x, value and multipliers have derivatives."""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxprox.derivatives import factorised, implicit, saddle, values
from jaxprox.flattening.packing import unpacked
from jaxprox.numerics.dtypes import PyTree
from jaxprox.problem.coupling import reported_multipliers
from jaxprox.problem.problem import Point
from jaxprox.results.solution import Solution
from jaxprox.results.status import Status
from jaxprox.solvers import progress_bar
from jaxprox.solvers.job import Job
from jaxprox.solvers.protocol import BaseSolver, Result, Run
from jaxprox.stepping import boundary


def _differentiable(job: Job, result: Result, iterate: PyTree) -> tuple[PyTree, Any, Array, Array]:
    """x, the multipliers, F(x) and the residual. `iterate` is the x of the last step."""
    problem, solved, residual = job.problem, result.solved, result.residual
    if job.adjoint == "unrolled":
        x, multipliers = iterate, solved.x[1] if problem.couplings else ()
    elif solved.factorisable is not None:
        pair = solved.x if problem.couplings else (solved.x, ())
        x, multipliers = factorised.minimiser(job.throw, problem, pair, solved.factorisable)
    elif problem.couplings:
        x, multipliers = implicit.minimiser(job.throw, saddle.saddle_problem(problem), solved).x
    else:
        (x, polished), multipliers = implicit.minimiser(job.throw, problem, solved), ()
        residual = residual if polished is None else lax.stop_gradient(polished)
    pair, written = (x, multipliers), problem.as_written
    x = problem.f.gauged(x) if problem.has_gauge else x
    terms = problem.h, *(coupling.term for coupling in problem.couplings)
    if job.adjoint == "unrolled" or not all(term.has_value for term in terms):
        value = written.objective(Point(x, written.f.image(x)))
    else:
        value = (
            values.saddle_value(written, pair, solved)
            if problem.couplings
            else values.minimum(written, x, solved)
        )
    return x, multipliers, value, residual


def solution_of(job: Job, solver: BaseSolver[Any], run: Run, iterate: PyTree) -> Solution:
    """The solution of a prepared job. `run` has its verdict, and `iterate` is the x that its steps gave."""
    solver, run = lax.stop_gradient((solver, run))
    result, problem, state = solver.result(run), job.problem, run.state
    x, multipliers, value, residual = _differentiable(job, result, iterate)
    x = boundary.settled(problem, solver.subproblem(state)[1], x)
    if job.progress:
        progress_bar.report(state.num_steps - run.first, job.max_steps, result.residual, last=True)
    solution = Solution(
        x=x,
        value=jnp.where(run.status == Status.INFEASIBLE.value, jnp.inf, value),
        residual=residual,
        tolerance=result.tolerance,
        status=run.status,
        num_steps=result.state.num_steps,
        num_trials=state.num_trials,
        aux=problem.as_written.f.aux(x),
        history=run.history,
        state=job.method.returned(result.state),
        dual=reported_multipliers(problem.couplings, multipliers, x),
        infeasibility=result.infeasibility,
        error=jnp.full_like(result.tolerance, jnp.nan) if result.error is None else result.error,
        _advice=result.advice,
        _paths=result.paths,
    )
    return unpacked(solution)
