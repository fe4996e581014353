"""The quadratic model of a linear-model loss, whose steps cost a product with its small Gram matrix."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxprox.inputs.node import static
from jaxprox.numerics import reductions, trees
from jaxprox.numerics.dtypes import HIGHEST, PyTree
from jaxprox.problem.layout import Layout
from jaxprox.problem.loss import Loss
from jaxprox.problem.problem import Point, Problem
from jaxprox.problem.smooth import Evaluation
from jaxprox.scaling.metric import Metric

_RIDGE = 1e-6  # covers the rounding of a Gram matrix in float32, whose diagonal is about 1


def _flat(layout: Layout, tree: PyTree) -> Array:
    return jnp.concatenate([leaf.ravel() for leaf in jax.tree.leaves(layout.pack(tree))])


class Model(Loss):
    """⟨gradient, d⟩ + ½⟨d, Hd⟩ with d = x − center. Its image is Hd.

    `gram` is H in float32, in the variables that make the metric Euclidean. Its rounding costs no accuracy,
    since the gradient is exact and the next round corrects the rest. `unit` keeps d within float32's range.
    """

    gram: Array
    metric: Metric
    center: PyTree
    gradient: PyTree
    unit: Array
    arrangement: Layout = static()

    quadratic = True
    free_gradient = True

    def image(self, x: PyTree) -> PyTree:
        layout = self.arrangement
        roots = jnp.sqrt(_flat(layout, self.metric.diagonal))
        step = _flat(layout, self.metric.shear(trees.sub(x, self.center), 1)) * (roots / self.unit)
        pushed = jnp.matmul(step.astype(jnp.float32), self.gram, precision=HIGHEST).astype(step.dtype)
        pushed *= roots * self.unit
        packed = (pushed[:-1], pushed[-1]) if layout.intercept else pushed
        return self.metric.shear_dual(layout.unpack(packed), 1)

    def evaluate(self, x: PyTree, image: PyTree) -> Evaluation:
        value = reductions.sum_of_products(trees.axpy(0.5, image, self.gradient), trees.sub(x, self.center))
        return value, lambda: trees.add(self.gradient, image)


def gram_at(problem: Problem, point: Point, metric: Metric) -> Array:
    """The `gram` of the model at a point: the Hessian, plus a ridge."""
    scales = lax.rsqrt(_flat(problem.f.model_layout, metric.diagonal))
    gram = problem.f.scaled_gram(point.x, point.image, scales, metric.means)
    return gram + _RIDGE * jnp.eye(len(gram), dtype=jnp.float32)
