"""Which solver serves a job."""

from typing import Any

import jax
from jax import lax

from jaxprox.detection.detect import detect_structure
from jaxprox.flattening.merging import is_built_in
from jaxprox.flattening.packing import packed_like
from jaxprox.flattening.problem import flattened
from jaxprox.methods import Auto, Newton
from jaxprox.numerics import platform
from jaxprox.problem.dense import DenseProblem
from jaxprox.problem.term import needs_splitting
from jaxprox.solvers.adapter import Adapter
from jaxprox.solvers.augmented_lagrangian.solver import AugmentedLagrangian
from jaxprox.solvers.first_order.solver import FirstOrder
from jaxprox.solvers.forward_error import WithinXtol
from jaxprox.solvers.job import Job
from jaxprox.solvers.newton.solver import NewtonSolver
from jaxprox.solvers.newton.state import NewtonState
from jaxprox.solvers.newton.suits import suits
from jaxprox.solvers.protocol import BaseSolver, Run
from jaxprox.solvers.unrolled import Unrolled
from jaxprox.solvers.working_sets.solver import WorkingSets, is_possible
from jaxprox.sparsity import costs
from jaxprox.tracing.staging import collective_axes, without_common_derivatives


def _packed(job: Job) -> Job:
    """The job on a packed variable. A method that the user wrote still sees the user's pytree."""
    problem, packing = flattened(job.problem, job.x0) if is_built_in(job.method) else (job.problem, None)
    if packing is None:
        return job
    fresh = job.replace(problem=problem, start=packing.pack(job.x0), resumed=False)
    if not job.resumed:
        return fresh
    like = jax.eval_shape(lambda: solver_for(fresh).init().state)
    return fresh.replace(start=packed_like(like, job.start), resumed=True)


def _turns_to_newton(job: Job, state: Any) -> bool:
    """Whether `auto` takes Newton steps. From the `state` of an earlier solve, it goes on as before."""
    if type(job.method) is not Auto:
        return False
    if state is not None:
        return isinstance(state, NewtonState) and job.problem.h.is_convex
    free = job.method.unaided and job.method.scaling is None and job.adjoint != "unrolled"
    return free and suits(job.problem, job.x0)


def prepared(job: Job, run: Run | None = None) -> Job:
    """The job with its terms split, the structure of f detected, its method chosen, and x packed."""
    if isinstance(job.method, Adapter):  # it was traced on the problem as it is
        return job
    problem = job.problem.split(job.x0) if needs_splitting(job.problem) else job.problem
    detected = detect_structure(problem if job.adjoint == "unrolled" else lax.stop_gradient(problem), job.x0)
    if detected.written is not None:
        problem = problem.replace(f=detected.f, written=problem.f)
    job, state = (
        job.replace(problem=problem),
        run.state if run is not None else job.start if job.resumed else None,
    )
    return _packed(job.replace(method=Newton()) if _turns_to_newton(job, state) else job)


def solver_for(job: Job, run: Run | None = None) -> BaseSolver[Any]:
    """The solver of a prepared job. One for a `run` in progress is of the kind that began it."""
    unrolled = job.adjoint == "unrolled"
    job = without_common_derivatives(job, '`adjoint="unrolled"`') if unrolled else lax.stop_gradient(job)
    if isinstance(job.method, Newton):
        return NewtonSolver(job, DenseProblem.of(job.problem, job.x0))
    solver: BaseSolver[Any] = (
        AugmentedLagrangian(FirstOrder(job)) if job.problem.couplings else FirstOrder(job)
    )
    if unrolled:
        return Unrolled(solver)
    if run is None:
        working = not (job.problem.couplings or collective_axes(job)) and is_possible(job)
    else:
        working = getattr(run, "rounds", None) is not None
    if working:
        large = job.problem.f.stored_matrix.work >= platform.choices().least_work
        solver = WorkingSets(solver, large and costs.worthwhile(job.problem))
    return solver if job.tolerance.xtol is None else WithinXtol(solver)
