"""A plain function, split into a costly linear part, whose result is cached, and the rest."""

import jax
from jax import Array

from jaxprox.inputs.node import forwarded, static
from jaxprox.numerics.dtypes import PyTree
from jaxprox.problem.loss import Loss
from jaxprox.tracing.staging import Staged


class Cached(Loss):
    """f(x) = rest(x, linear(x)). Both are parts of the function's own program."""

    linear: Staged
    rest: Staged
    is_quadratic: bool = static()

    quadratic = forwarded("is_quadratic")

    def image(self, x: PyTree) -> list[Array] | None:
        return self.linear(jax.tree.leaves(x)) or None

    def value(self, x: PyTree, image: list[Array] | None) -> Array:
        return self.rest(jax.tree.leaves((x, image)))[0]
