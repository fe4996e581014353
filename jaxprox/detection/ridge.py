"""A separable quadratic, such as a ridge penalty written into f."""

from collections.abc import Callable
from typing import Self

import jax
import jax.numpy as jnp
from jax import Array

from jaxprox.inputs.node import static
from jaxprox.numerics import trees
from jaxprox.numerics.dtypes import PyTree
from jaxprox.problem.layout import Layout
from jaxprox.problem.loss import Loss
from jaxprox.problem.smooth import Curvature, Evaluation


class Ridge(Loss):
    """offset + Σ (linear + ½·diagonal·x)·x. `arrangement` is the layout of the model that it is added to."""

    offset: Array
    linear: PyTree
    diagonal: PyTree
    arrangement: Layout = static()

    quadratic = True
    free_gradient = True
    is_diagonal = True
    has_gram = True

    @classmethod
    def of(cls, function: Callable[[PyTree], Array], x: PyTree, layout: Layout) -> Self:
        """The coefficients of a separable quadratic `function` of variables like x."""
        zeros, ones = trees.zeros_like(x), jax.tree.map(jnp.ones_like, x)
        (offset, linear), (_, diagonal) = jax.jvp(jax.value_and_grad(function), (zeros,), (ones,))
        return cls(offset, linear, diagonal, layout)

    def evaluate(self, x: PyTree, image: None) -> Evaluation:
        hvp = trees.multiply(self.diagonal, x)
        mean = trees.axpy(0.5, hvp, self.linear)
        return self.offset + trees.inner(mean, x), lambda: trees.add(self.linear, hvp)

    def hessian(self, x: PyTree) -> Callable[[PyTree], PyTree]:
        return lambda d: trees.multiply(self.diagonal, d)

    def curvature(self, x: PyTree) -> Curvature:
        return Curvature(trees.modulus(self.diagonal))

    def restrict(self, rows: Array) -> Self:
        layout = self.arrangement
        linear, diagonal = layout.take(self.linear, rows), layout.take(self.diagonal, rows)
        return self.replace(linear=linear, diagonal=diagonal, arrangement=layout.packed)

    def scaled_gram(
        self, x: PyTree, image: None, scales: Array, means: Array | None, sampled: bool = False
    ) -> Array:
        packed = self.arrangement.pack(trees.modulus(self.diagonal))
        if means is None:
            return jnp.diag((packed * scales**2).astype(jnp.float32))
        along = jnp.append(-means, 1) * scales * jnp.sqrt(packed[1])  # b, in the centred variables
        return (jnp.diag(jnp.append(packed[0], 0) * scales**2) + jnp.outer(along, along)).astype(jnp.float32)
