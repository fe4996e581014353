"""The first state of Newton's method: at x0, or from the state that an earlier solve ended with."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxprox.inputs.node import is_valid
from jaxprox.linalg.equilibration import column_scales
from jaxprox.numerics import platform, trees
from jaxprox.numerics.reductions import median_size
from jaxprox.problem.dense import DenseProblem
from jaxprox.results.status import Status, first_status
from jaxprox.solvers import resume
from jaxprox.solvers.job import Job
from jaxprox.solvers.newton.schedule import COLD_RHO, NONLINEAR_RHO, WARM_RHO, subproblem_at, weights_for
from jaxprox.solvers.newton.state import Certificate, NewtonState
from jaxprox.stepping.start import first_point
from jaxprox.termination.progress import Progress
from jaxprox.termination.underflow import has_underflowed


def _first_positive(*values: Array) -> Array:
    """The first of these that is positive and finite, or else 1."""
    return jnp.select([(value > 0) & (value < jnp.inf) for value in values], values, 1)


def _state_at(job: Job, dense: DenseProblem, x: Array, y: Array | None, rho: float) -> NewtonState:
    dense = dense.at(x)
    gradient, hessian, z = dense.gradient(x), dense.hessian(x, y), dense.image(x)
    curvatures = jnp.abs(jnp.diag(hessian))
    curvatures = jnp.where(curvatures > 0, curvatures, _first_positive(median_size(curvatures)))
    units = column_scales(dense.matrix, jax.lax.rsqrt(curvatures))

    # Until x has a size, it is guessed from the way to the minimisers of g, or else to that of f.
    far = jnp.asarray(float(platform.range_of(x.dtype).max) ** 0.25, x.dtype)
    way, row_units = z - dense.prox(z, far), dense.magnitudes.forward(units)
    to_g = median_size(jnp.where(row_units > 0, way / row_units, 0))
    to_f = median_size(jnp.where(jnp.diag(hessian) > 0, gradient / curvatures / units, 0))
    size = _first_positive(median_size(x / units), to_g, to_f)
    if y is None:  # the slopes of g count where it is finite, which is where a vast penalty leaves ŷ small
        y, steep = jnp.zeros_like(z), dense.multiplier(far * z, jnp.full_like(z, far))
        slopes = jnp.where(jnp.abs(steep) < far * jnp.abs(way) / 2, steep, 0)
    else:
        slopes = y
    weights = weights_for(jnp.abs(gradient) + dense.magnitudes.adjoint(jnp.abs(slopes)), x, units, size)

    tree, unknown, count = dense.coordinates.tree(x), jnp.full((), jnp.inf, x.dtype), jnp.zeros((), jnp.int32)
    first = subproblem_at(dense, x, y, hessian, weights, jnp.asarray(rho, x.dtype))
    status = first_status(
        (~is_valid((job.problem, job.tolerance)), Status.NON_FINITE.value),
        (jnp.asarray(job.problem.h.is_empty(tree)), Status.INFEASIBLE.value),
        (~trees.all_finite((z, gradient, hessian, way, dense.matrix)), Status.NON_FINITE.value),
        (
            has_underflowed(job.problem, tree, gradient, jnp.abs(hessian) @ jnp.abs(x)),
            Status.PRECISION_LIMIT.value,
        ),
    )
    return NewtonState(
        x=tree,
        residual=unknown,
        certificate=Certificate(y, z, unknown, jnp.zeros_like(unknown), unknown, unknown),
        iterate=x,
        subproblem=first,
        first=first,
        units=units,
        first_size=size,
        progress=Progress(unknown, count),
        num_steps=count,
        status=status,
    )


def first_state(job: Job, dense: DenseProblem) -> NewtonState:
    """The state to start from. A run that `max_steps` cut short goes on unchanged.

    One that had a verdict supplies only its x and its multipliers.
    """
    if not job.resumed:
        return _state_at(
            job,
            dense,
            dense.coordinates.vector(first_point(job.problem, job.x0).x),
            None,
            COLD_RHO if dense.linear else NONLINEAR_RHO,
        )
    old = job.start
    resume.check_fit(old, jax.eval_shape(first_state, job.replace(start=job.x0, resumed=False), dense))
    # The multipliers of a problem without a solution have run off to infinity, and its x may have too.
    sound = [Status.CONVERGED.value, Status.PRECISION_LIMIT.value, Status.MAX_STEPS.value]
    solved = jnp.isin(old.status, jnp.asarray(sound, old.status.dtype))
    x = jnp.where(old.status == Status.UNBOUNDED.value, 0, dense.coordinates.vector(old.x))
    new = _state_at(job, dense, x, jnp.where(solved, old.certificate.y, 0), WARM_RHO)
    stale = old.replace(residual=new.residual, certificate=new.certificate, progress=new.progress)
    going = old.running & new.running & ~old.subproblem.anchored  # a ray may belong to other data
    return trees.where(going, stale, new.replace(num_steps=old.num_steps))
