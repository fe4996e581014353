"""The smooth part of the augmented Lagrangian, as a loss."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxprox.inputs.node import forwarded
from jaxprox.numerics import reductions, trees
from jaxprox.numerics.dtypes import PyTree
from jaxprox.problem.coupling import Coupling
from jaxprox.problem.loss import Loss
from jaxprox.problem.smooth import Evaluation


def times_rows(factors: PyTree, z: PyTree) -> PyTree:
    """z times a factor for each row, or one for all."""
    return trees.multiply(trees.each(factors, z), z)


def over_rows(z: PyTree, factors: PyTree) -> PyTree:
    """z over a factor for each row, or one for all."""
    return times_rows(jax.tree.map(jnp.reciprocal, factors), z)


def adjoint_sum(couplings: tuple[Coupling, ...], ys: tuple[PyTree, ...], x: PyTree) -> PyTree:
    """ΣKᵀy."""
    return functools.reduce(trees.add, [c.adjoint(y, x) for c, y in zip(couplings, ys, strict=True)])


class WeightedRows(Loss):
    """Σ⟨y, Kx⟩. Its Hessian is what nonlinear rows add to that of f."""

    couplings: tuple[Coupling, ...]
    multipliers: tuple[PyTree, ...]

    def evaluate(self, x: PyTree, image: None) -> Evaluation:
        value = trees.inner(self.multipliers, tuple(coupling.forward(x) for coupling in self.couplings))
        return value, lambda: adjoint_sum(self.couplings, self.multipliers, x)


class Augmented(Loss):
    """f(x) + Σ min over z of g(z) + (P/2)‖Kx + y/P − z‖², with a multiplier y and a diagonal penalty P each.

    The sum is over the couplings g(Kx). The minimum is at z = prox_{g/P}(Kx + y/P). The gradient is ∇f(x) +
    ΣKᵀŷ, where ŷ = y + P(Kx − z) lies in ∂g(z). No cached product depends on y or P, so a `Point` stays valid
    when those change.
    """

    f: Loss
    couplings: tuple[Coupling, ...]
    multipliers: tuple[PyTree, ...]
    penalties: tuple[PyTree, ...]

    convexity = forwarded("f.convexity")
    has_intercept = forwarded("f.has_intercept")
    model_layout = forwarded("f.model_layout")
    lipschitz_bound = forwarded("f.lipschitz_bound")  # the penalties' part is added whenever they change

    @property
    def convex(self) -> bool:
        """A quadratic f counts as convex, since the line search's test on gradients holds for it too."""
        return (self.f.convex or self.f.quadratic) and all(c.linear for c in self.couplings)

    @property
    def finite_everywhere(self) -> bool:
        return self.f.quadratic and all(c.linear for c in self.couplings)

    def image(self, x: PyTree) -> tuple[PyTree, tuple[PyTree, ...]]:
        return self.f.image(x), tuple(c.forward(x) if c.cached else None for c in self.couplings)

    def products(self, x: PyTree, image: Any) -> list[PyTree]:
        """Each Kx."""
        return [own if c.cached else c.forward(x) for c, own in zip(self.couplings, image[1], strict=True)]

    def _each(self, x: PyTree, image: Any) -> Any:
        return zip(self.couplings, self.products(x, image), self.multipliers, self.penalties, strict=True)

    def estimates(self, x: PyTree, image: Any) -> tuple[PyTree, ...]:
        """The multiplier estimate ŷ of each coupling."""
        return tuple(
            c.term.multiplier(trees.add(y, times_rows(P, Kx)), P) for c, Kx, y, P in self._each(x, image)
        )

    def nearest(self, x: PyTree, image: Any) -> tuple[PyTree, ...]:
        """The minimiser z of each coupling."""
        return tuple(
            c.term.apply_prox(trees.add(Kx, over_rows(y, P)), jax.tree.map(jnp.reciprocal, P))
            for c, Kx, y, P in self._each(x, image)
        )

    def evaluate(self, x: PyTree, image: Any) -> Evaluation:
        value, slope_of = self.f.evaluate(x, image[0])
        estimates = self.estimates(x, image)
        for c, z, y, P in zip(self.couplings, self.nearest(x, image), estimates, self.penalties, strict=True):
            value += c.term.value(z) + reductions.sum_of_products(y, over_rows(y, P)) / 2

        def slope() -> Any:
            """A nonlinear coupling gives its whole gradient, since its K depends on x."""
            pairs = zip(self.couplings, estimates, strict=True)
            return slope_of(), tuple(y if c.linear else c.adjoint(y, x) for c, y in pairs)

        return value, slope

    def gradient_from(self, slope: Any, x: PyTree) -> PyTree:
        parts = [
            c.adjoint(own, x) if c.linear else own for c, own in zip(self.couplings, slope[1], strict=True)
        ]
        return trees.add(self.f.gradient_from(slope[0], x), functools.reduce(trees.add, parts))

    def pair(self, slope: Any, step: PyTree, step_image: Any) -> Array:
        pairs = zip(self.couplings, self.products(step, step_image), strict=True)
        coupled = reductions.sum_of_products(list(slope[1]), [own if c.linear else step for c, own in pairs])
        return self.f.pair(slope[0], step, step_image[0]) + coupled
