"""What the terms g(Kx) that are split off add to the termination test after first-order steps.

The dual equations are those of a plain problem, with s + ΣKᵀy as the subgradient, and with more terms. The
primal equations are new.
"""

import functools

import jax
import jax.numpy as jnp
from jax import Array

from jaxprox.numerics import trees
from jaxprox.numerics.dtypes import PyTree
from jaxprox.numerics.reductions import median_size, norms, products
from jaxprox.numerics.rounding import ROUNDINGS
from jaxprox.problem.problem import Problem
from jaxprox.splitting.augmented import times_rows
from jaxprox.splitting.scales import FAR, Scales, columns_of, far_prox
from jaxprox.stepping.state import State
from jaxprox.termination.norms import Reference, Sizes, least_gradient, measure, scaled_size
from jaxprox.termination.probes import Measurement
from jaxprox.termination.split_residuals import Certificate, Residuals, ratio
from jaxprox.termination.thresholds import FAINTEST_IF_COUPLED, SLACK


def _needs_no_multipliers(problem: Problem, x: PyTree, certificate: Certificate) -> Array:
    """Whether zero is a gradient of f and h at x, and of each g at its z, as in a feasibility problem.

    A prox with a vast step then leaves each point where it is.
    """
    terms, points = (problem.h, *(coupling.term for coupling in problem.couplings)), (x, *certificate.nearest)
    size, gradient_size = norms(points, certificate.gradient)
    step = FAR * (1 + size)
    moved = trees.norm([trees.sub(far_prox(term, z, step), z) for term, z in zip(terms, points, strict=True)])
    return (gradient_size == 0) & (moved <= ROUNDINGS * trees.epsilon(size) * size)


def simplest(problem: Problem, state: State, certificate: Certificate) -> tuple[State, Certificate, Array]:
    """Sets the subgradient and the multipliers to zero if zeros prove x optimal, and says whether they do.

    That is so in a feasibility problem. The iterates would only tend to zero, and their residual would never
    be small beside its own terms.
    """
    own = state.subgradient, certificate.residual, certificate.multipliers
    needless = _needs_no_multipliers(problem, state.x, certificate)
    subgradient, residual, multipliers = trees.where(needless, trees.zeros_like(own), own)
    certificate = certificate._replace(residual=residual, multipliers=multipliers)
    return state.replace(subgradient=subgradient), certificate, needless


def dual_measurement(
    problem: Problem,
    scales: Scales,
    rho: Array,
    state: State,
    certificate: Certificate,
    settling: Array,
    exact: Array,
) -> Measurement:
    """The dual residual of a split problem, in the form that the test for plain problems takes.

    The curvature is that of f alone, so a large penalty parameter does not loosen the test. `settling` is the
    factor by which the default `rtol` has been loosened. It multiplies the gradient terms, but not |∇²f||x|,
    which an offset in x would inflate. Unless the certificate is `exact`, its residual counts as at least the
    smallest gradient that can move x.
    """
    x, metric, gradient = state.x, scales.metric(rho), certificate.gradient
    own = state.replace(
        metric=scales.own, lipschitz=state.number(1), subgradient=trees.sub(certificate.residual, gradient)
    )
    parts = [trees.modulus(metric.standardise(part)) for part in (gradient, state.subgradient)]
    for coupling, y in zip(problem.couplings, certificate.multipliers, strict=True):
        parts.append(
            metric.whiten(jax.tree.map(jnp.sqrt, columns_of(problem, coupling, products(y, y), x).diagonal))
        )
    terms = trees.scale(settling, functools.reduce(trees.add, parts))
    first_gradient, size = norms(metric.standardise(scales.first_gradient), terms)
    reference = Reference(metric, first_gradient, state.number(0))
    sizes = measure(reference, own, gradient, x, True)

    curved = scaled_size(reference, own, x)
    faint = FAINTEST_IF_COUPLED * median_size(trees.flatten(trees.add(terms, curved))[0])

    def with_floor(terms: Array, gradient: Array, curvature: Array) -> Array:
        """A linear cost never tends to zero, however faint it is."""
        return terms + jnp.where((curvature > 0) | (gradient == 0), faint, 0)

    terms = jax.tree.map(with_floor, terms, gradient, scales.own.diagonal)
    hidden = trees.scale(state.number(~exact), least_gradient(reference, state))
    residual = sizes.euclidean.residual
    residual = jnp.where(residual == 0, trees.norm(metric.apply(metric.unstandardise(hidden))), residual)
    sizes = Sizes(
        sizes.euclidean._replace(residual=residual), sizes.scaled._replace(gradient=size), sizes.travel
    )
    return Measurement(
        reference, own, gradient, sizes, jnp.inf, x, state.num_steps, jnp.asarray(False), terms, hidden
    )


def primal_error(
    problem: Problem, scales: Scales, x: PyTree, certificate: Certificate, at: Residuals, settling: Array
) -> Array:
    """The least `rtol` that the primal residuals would pass, as a whole and in each row of a constraint."""
    errors = [at.primal_error]
    for place, coupling in enumerate(problem.couplings):
        roots = jax.tree.map(jnp.sqrt, scales.rows[place])
        residuals = coupling.components(times_rows(roots, trees.modulus(certificate.primal_residuals[place])))
        if residuals is not None:
            of_x = jax.tree.map(jnp.sqrt, coupling.row_sums(products(x, x), x))
            terms = coupling.components(
                times_rows(roots, trees.add(of_x, trees.modulus(certificate.nearest[place])))
            )
            assert terms is not None
            terms = settling * SLACK * (terms + FAINTEST_IF_COUPLED * median_size(terms))
            errors.append(jnp.where(at.vanished[place], 0, jnp.max(ratio(residuals, terms), initial=0)))
    return trees.largest(errors)
