"""Which solver serves a job."""

from typing import Any

from jax import lax

from jaxprox.detection.detect import detect_structure
from jaxprox.problem.term import needs_splitting
from jaxprox.solvers.adapter import Adapter
from jaxprox.solvers.augmented_lagrangian.solver import AugmentedLagrangian
from jaxprox.solvers.first_order.solver import FirstOrder
from jaxprox.solvers.job import Job
from jaxprox.solvers.protocol import BaseSolver, Run
from jaxprox.solvers.unrolled import Unrolled
from jaxprox.solvers.working_sets.solver import WorkingSets, is_possible
from jaxprox.sparsity import costs
from jaxprox.tracing.staging import collective_axes, without_common_derivatives


def prepared(job: Job) -> Job:
    """The job with its terms that have no prox split off, and with the structure of f detected."""
    if isinstance(job.method, Adapter):  # it was traced on the problem as it is
        return job
    problem = job.problem.split(job.x0) if needs_splitting(job.problem) else job.problem
    detected = detect_structure(problem if job.adjoint == "unrolled" else lax.stop_gradient(problem), job.x0)
    if detected.written is not None:
        problem = problem.replace(f=detected.f, written=problem.f)
    return job.replace(problem=problem)


def solver_for(job: Job, run: Run | None = None) -> BaseSolver[Any]:
    """The solver of a prepared job. One for a `run` in progress is of the kind that began it."""
    unrolled = job.adjoint == "unrolled"
    job = without_common_derivatives(job, '`adjoint="unrolled"`') if unrolled else lax.stop_gradient(job)
    solver: BaseSolver[Any] = (
        AugmentedLagrangian(FirstOrder(job)) if job.problem.couplings else FirstOrder(job)
    )
    if unrolled:
        return Unrolled(solver)
    if run is None:
        working = not (job.problem.couplings or collective_axes(job)) and is_possible(job)
    else:
        working = getattr(run, "rounds", None) is not None
    return WorkingSets(solver, costs.worthwhile(job.problem)) if working else solver
