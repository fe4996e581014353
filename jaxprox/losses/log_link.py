"""The base of the models whose mean is exp(z)."""

from typing import ClassVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxprox.losses.linear import LinearModel
from jaxprox.numerics.dtypes import Scalar


@jax.jit(static_argnums=0)
def _best_intercept(shape: tuple[int, ...], model: "LogLink", power: Scalar) -> Array:
    """log(Σ y·m¹⁻ᵖ/Σ m²⁻ᵖ) with m = exp(offset) and weighted sums, for an intercept of this shape."""

    def totals(terms: Array) -> Array:
        return jnp.sum(terms.reshape(-1, *shape), axis=0)

    def mean(terms: Array) -> Array:
        return totals(weights * terms) / jnp.where(totals(weights) == 0, 1, totals(weights))

    offset, target = model._at_zero()
    weights, power = model.weigh(jnp.ones_like(target)), jnp.asarray(power).astype(target.dtype)
    # The mean offset is taken out first, which keeps the exponentials in range.
    middle = lax.stop_gradient(mean(offset))
    offset = jnp.where(weights == 0, 0, offset - jnp.broadcast_to(middle, offset.shape))
    observed, expected = mean(target * jnp.exp((1 - power) * offset)), mean(jnp.exp((2 - power) * offset))
    return jnp.log(observed / jnp.where(expected == 0, 1, expected)) - middle


@jax.jit(static_argnums=0)
def _finite_intercept(shape: tuple[int, ...], model: "LogLink", power: Scalar) -> Array:
    best = _best_intercept(shape, *lax.stop_gradient((model, power)))
    return jnp.where(jnp.isfinite(best), best, 0)


class LogLink(LinearModel):
    """A negative log-likelihood for the mean exp(z). Its curvature has no useful bound.

    The curvature and the gradient at an intercept of zero depend on the units of the target, and say little
    of those at the solution. So a solve starts from the best intercept.
    """

    twice_smooth: ClassVar[bool] = True

    @property
    def _power(self) -> Scalar:
        """The power of the mean to which the variance is proportional."""
        return 1.0

    def null_intercept(self) -> Array | None:
        return _best_intercept(self.template[1].shape, self.replace(A=None), self._power)

    def first_intercept(self) -> Array | None:
        if not self.intercept:
            return None
        return _finite_intercept(self.template[1].shape, self.replace(A=None), self._power)

    def _most_curvature(self) -> None:
        return None
