"""The rule by which a failed solve of a split problem returns x0 in place of its last iterate."""

import jax.numpy as jnp
from jax import Array

from jaxprox.numerics import trees
from jaxprox.numerics.dtypes import PyTree
from jaxprox.problem.problem import Point
from jaxprox.results.status import Status
from jaxprox.solvers.job import Job
from jaxprox.stepping.restart import resolved


def prefers_start(job: Job, x0: PyTree, x: PyTree, status: Array) -> Array:
    """Whether the solve has failed at an x with a higher F than x0, and x0 meets every constraint."""
    problem = job.problem
    if not (job.may_fall_back and all(c.term.has_value for c in problem.couplings)):
        return jnp.asarray(False)
    first, last = (problem.objective(Point(own, problem.f.image(own))) for own in (x0, x))
    feasible = jnp.isfinite(trees.total([first, *(c.term.value(c.forward(x0)) for c in problem.couplings)]))
    higher = jnp.isnan(last) | (resolved(last, first) & (last > first))
    return (status != Status.CONVERGED.value) & feasible & higher
