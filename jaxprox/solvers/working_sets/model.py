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
_MOST_SURPRISE = 10  # a curvature that differs more from the model's is no ground for an update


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

    @property
    def roots(self) -> Array:
        """The factor that takes each centred variable to that of `gram`."""
        return jnp.sqrt(_flat(self.arrangement, self.metric.diagonal))

    def step_to(self, x: PyTree) -> Array:
        """x − center, in the variables of `gram`."""
        step = _flat(self.arrangement, self.metric.shear(trees.sub(x, self.center), 1))
        return (step * (self.roots / self.unit)).astype(jnp.float32)

    def image(self, x: PyTree) -> PyTree:
        layout, roots = self.arrangement, self.roots
        pushed = jnp.matmul(self.step_to(x), self.gram, precision=HIGHEST).astype(roots.dtype)
        pushed *= roots * self.unit
        packed = (pushed[:-1], pushed[-1]) if layout.intercept else pushed
        return self.metric.shear_dual(layout.unpack(packed), 1)

    def evaluate(self, x: PyTree, image: PyTree) -> Evaluation:
        value = reductions.sum_of_products(trees.axpy(0.5, image, self.gradient), trees.sub(x, self.center))
        return value, lambda: trees.add(self.gradient, image)


def _with_ridge(gram: Array) -> Array:
    return gram + _RIDGE * jnp.eye(len(gram), dtype=jnp.float32)


def gram_at(problem: Problem, point: Point, metric: Metric, sampled: bool = False) -> Array:
    """The `gram` of the model at a point: the Hessian, or an estimate if `sampled`, plus a ridge."""
    scales = lax.rsqrt(_flat(problem.f.model_layout, metric.diagonal))
    return _with_ridge(problem.f.scaled_gram(point.x, point.image, scales, metric.means, sampled))


def updated(model: Model, new: Point) -> tuple[Array, Array]:
    """The model's `gram` after the BFGS update for the step to `new`, and whether that step allows one.

    The matrix is first scaled down if f curved less than it, as a loss does whose margins grow (Oren and
    Luenberger, 1974).
    """
    change = _flat(model.arrangement, model.metric.shear_dual(trees.sub(new.gradient, model.gradient), -1))
    step, change = model.step_to(new.x), (change / model.roots / model.unit).astype(jnp.float32)
    pushed = jnp.matmul(step, model.gram, precision=HIGHEST)
    modelled, seen = reductions.sums(step * pushed, step * change)
    ratio = seen / modelled
    pushed, change = pushed * lax.rsqrt(modelled), change * lax.rsqrt(seen)
    gram = jnp.minimum(ratio, 1) * (model.gram - jnp.outer(pushed, pushed)) + jnp.outer(change, change)
    return _with_ridge(gram), (modelled > 0) & (ratio > 1 / _MOST_SURPRISE) & (ratio < _MOST_SURPRISE)
