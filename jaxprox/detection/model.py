"""The part of a plain function that is a sum over the samples of a linear model."""

import math
from typing import Self

import jax
import jax.numpy as jnp
from jax import Array

from jaxprox.inputs.node import forwarded, static
from jaxprox.linops.matrix import Matrix
from jaxprox.losses.columns import column_curvature
from jaxprox.numerics import reductions, trees
from jaxprox.numerics.dtypes import PyTree
from jaxprox.problem.layout import Layout
from jaxprox.problem.loss import Loss
from jaxprox.problem.smooth import Curvature, Evaluation
from jaxprox.tracing.jaxprs import LinearModelParts
from jaxprox.tracing.staging import Staged

_MOST_PROBES = 16  # of the Hessian of one sample: its diagonal is exact for up to this many outputs


class DetectedModel(Loss):
    """f(x) = Σᵢ φᵢ(zᵢ), where the image z is Aw + b, and `rest` is the function's own program for the sum."""

    A: Matrix
    rest: Staged
    parts: LinearModelParts = static()
    arrangement: Layout = static()
    is_quadratic: bool = static()

    stored_matrix = forwarded("A")
    model_layout = forwarded("arrangement")
    quadratic = forwarded("is_quadratic")

    @property
    def has_gram(self) -> bool:
        return self.parts.smooth and not self.A.targets

    def restrict(self, rows: Array) -> Self:
        return self.replace(A=self.A.take(rows), arrangement=self.arrangement.packed)

    def image(self, x: PyTree) -> Array:
        packed = self.arrangement.pack(x)
        if not self.arrangement.intercept:
            return self.A.forward(packed)
        return self.A.forward(packed[0]) + packed[1][None]

    def total(self, z: Array, penalties: list[Array] | None = None) -> Array:
        """The function's value where Aw + b is z and its penalties have these values (by default 0)."""
        shape, axis = self.parts.product_shape, self.parts.sample_axis
        product = jnp.moveaxis(z.reshape(len(z), *shape[:axis], *shape[axis + 1 :]), 0, axis)
        kinds = self.rest.program.types[len(self.rest.constants) + 1 :]
        others = [jnp.zeros(kind.shape, kind.dtype) for kind in kinds]
        if penalties:
            others[-len(penalties) :] = penalties
        return self.rest([product, *others])[0]

    def evaluate(self, x: PyTree, image: Array) -> Evaluation:
        value, pull_back = jax.vjp(self.total, image)
        return value, lambda: pull_back(jnp.ones_like(value))[0]

    def gradient_from(self, slope: Array, x: PyTree) -> PyTree:
        gradient = self.A.backward(slope)
        return self.arrangement.unpack(
            (gradient, jnp.sum(slope, axis=0)) if self.arrangement.intercept else gradient
        )

    def pair(self, slope: Array, step: PyTree, step_image: Array) -> Array:
        return reductions.sum_of_products(slope, step_image)

    def second_derivatives(self, x: PyTree, image: Array) -> Array:
        """The diagonal of the Hessian in z."""
        outputs = math.prod(self.A.targets)
        count = 1 if self.parts.entrywise else min(outputs, _MOST_PROBES)
        signs = jnp.sign(trees.scrambled(image)) if 1 < count < outputs else jnp.ones_like(image)
        turns = (jnp.arange(outputs, dtype=jnp.int32) % count).reshape(1, *self.A.targets)
        pull_back = jax.vjp(jax.grad(self.total), image)[1]

        def probed(turn: Array) -> Array:
            probe = jnp.where(turns == turn, signs, 0)
            return probe * pull_back(probe)[0]

        return (
            pull_back(signs)[0] if count == 1 else jax.vmap(probed)(jnp.arange(count, dtype=jnp.int32)).sum(0)
        )

    def _weights(self, x: PyTree) -> Array:
        """The curvature of f in each entry of z, from which the scales of the variables are computed."""
        z = self.image(x)
        curvatures = jnp.nan_to_num(jnp.abs(self.second_derivatives(x, z)), posinf=0)
        if self.is_quadratic:
            return curvatures
        # A loss with kinks, such as Huber's, may be flat at x for most samples, or for all.
        value, gradient = jax.value_and_grad(self.total)(z)
        largest = jnp.max(curvatures)
        level = jnp.where(
            largest > 0, largest, jnp.nan_to_num(jnp.sum(gradient**2) / jnp.abs(value), posinf=0)
        )
        uniform = jnp.where((curvatures > 0) | (gradient != 0), level, 0)
        return jnp.where(largest > 0, curvatures, uniform) if self.parts.smooth else uniform

    def curvature(self, x: PyTree) -> Curvature:
        packed = column_curvature(self.A, self._weights(x), self.arrangement.intercept)
        return packed._replace(diagonal=self.arrangement.unpack(packed.diagonal))
