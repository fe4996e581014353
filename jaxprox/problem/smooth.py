"""What a smooth term f can do. `Loss` adds the arithmetic."""

from collections.abc import Callable
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxprox.inputs.arrays import as_variable
from jaxprox.inputs.node import Node
from jaxprox.numerics import reductions, trees
from jaxprox.numerics.dtypes import PyTree, Scalar
from jaxprox.problem.layout import Layout

Evaluation = tuple[Array, Callable[[], PyTree]]
"""The value of f, and a function that computes its slope."""


class Curvature(NamedTuple):
    """The diagonal of `hessian`, or None if only the means are known.

    With an intercept, the diagonal is that for columns less their `means`.
    """

    diagonal: PyTree
    means: Array | None = None


class Partials(NamedTuple):
    """The slope of a loss that gives only its value: the derivatives in x and in the image."""

    x: PyTree
    image: PyTree


class Smooth(Node):
    """A function φ(x, image), where the image is linear in x and so can be cached and combined."""

    # The core.

    def value(self, x: PyTree, image: PyTree) -> Array:
        """f(x), where `image` is that of x."""
        raise NotImplementedError

    def image(self, x: PyTree) -> PyTree:
        """The costly linear function of x, such as Ax, that `value` needs. A step computes it only once."""
        return None

    # Optional: derivatives by hand. The slope is whatever gives the gradient by one more product, such as the
    # residual of least squares. Without an image, it is the gradient.

    def evaluate(self, x: PyTree, image: PyTree) -> Evaluation:
        """The value and, on demand, the slope."""
        value, pull_back = jax.vjp(lambda *both: self.value(*both).astype(trees.real_dtype(x)), x, image)

        def slope() -> PyTree:
            partials = Partials(*trees.conj(pull_back(jnp.ones_like(value))))
            return partials.x if image is None else partials

        return value, slope

    def gradient_from(self, slope: PyTree, x: PyTree) -> PyTree:
        """∇f, like `x`, with respect to the real inner product. It is linear in the slope."""
        if not isinstance(slope, Partials):
            return slope
        return trees.add(slope.x, trees.conj(jax.vjp(self.image, x)[1](trees.conj(slope.image))[0]))

    def pair(self, slope: PyTree, step: PyTree, step_image: PyTree) -> Array:
        """⟨gradient_from(slope), step⟩, without the product."""
        moves = Partials(step, step_image) if isinstance(slope, Partials) else step
        return reductions.sum_of_products(slope, moves).astype(trees.real_dtype(step))

    def __call__(self, x: PyTree) -> Array:
        """f(x)."""
        x = as_variable(x, "x")
        bound = self.bind(x)
        return bound.evaluate(x, bound.image(x))[0]

    # What a loss may declare.

    @property
    def convexity(self) -> Scalar:
        """A scalar μ such that f − (μ/2)‖x‖² is convex, if f is convex at all."""
        return 0.0

    @property
    def quadratic(self) -> bool:
        """Whether the gradient is affine in x, so that it can be cached as well."""
        return False

    @property
    def finite_everywhere(self) -> bool:
        """Whether no step can leave the domain of f."""
        return self.quadratic

    @property
    def free_gradient(self) -> bool:
        """Whether the gradient follows from the image with no further product."""
        return False

    @property
    def convex(self) -> bool:
        """Whether f is known to be convex, with a slope that is not finite outside its domain."""
        return False

    @property
    def has_intercept(self) -> bool:
        """Whether x is the pair (w, b) of coefficients and intercept."""
        return False

    @property
    def dtype(self) -> np.dtype | None:
        """The dtype of the data, which sets that of x."""
        return None

    @property
    def template(self) -> PyTree | None:
        """The shapes and dtypes of x, if the loss knows them."""
        return None

    @property
    def start(self) -> float:
        """Each entry of the default x0."""
        return 0.0

    def first_intercept(self) -> Array | None:
        """The intercept of the default x0, if it is not `start`."""
        return None

    def bind(self, x: PyTree) -> Self:
        """The loss made ready for variables like `x`. It raises every shape error, and may run twice."""
        return self

    def aux(self, x: PyTree) -> PyTree:
        """What the user's function returns beside its value."""
        return None

    def lipschitz_bound(self) -> Array | None:
        """An upper bound on the Lipschitz constant of ∇f, if one is known."""
        return None

    def null_intercept(self) -> Array | None:
        """The best intercept for coefficients of zero, if it has a closed form."""
        return None

    def split(self) -> tuple[Self, list[Any]]:
        """The bound loss as one that is smooth, plus a `Coupling` for each part that is not."""
        return self, []

    # Optional: a gauge.

    def gauge(self, x: PyTree) -> Array | None:
        """A penalty that picks one minimiser along a direction in which f is constant by construction."""
        return None

    def gauged(self, x: PyTree) -> PyTree:
        """x moved along that direction to where the penalty is zero."""
        return x

    # Optional: curvature without probes.

    def hessian(self, x: PyTree) -> Callable[[PyTree], PyTree]:
        """The product with ∇²f(x), or with an upper bound on it that holds for every x."""

        def gradient(z: PyTree) -> PyTree:
            return self.gradient_from(self.evaluate(z, self.image(z))[1](), z)

        # Reverse mode serves functions with a `custom_vjp` too, and the Hessian is its own transpose.
        try:
            pull_back = jax.vjp(gradient, x)[1]
            jax.eval_shape(pull_back, x)
        except (TypeError, ValueError, NotImplementedError):  # JAX has only the first derivative of this f
            return _differences(gradient, x)
        return lambda d: trees.conj(pull_back(trees.conj(d))[0])

    @property
    def constant_hessian(self) -> bool:
        """Whether `hessian` is the same at every x."""
        return self.quadratic

    def curvature(self, x: PyTree) -> Curvature | None:
        """What is known of `hessian` without probing it."""
        return None

    # Optional: columns, for working sets.

    @property
    def model_layout(self) -> Layout:
        """Where the coefficients and the intercept are in x."""
        return Layout(self.has_intercept)

    @property
    def stored_matrix(self) -> Any:
        """The stored matrix with a column for each row of the coefficients, if `restrict` is available."""
        return None

    @property
    def is_diagonal(self) -> bool:
        """Whether f is a quadratic with a diagonal Hessian. It has the hooks below, and no matrix."""
        return False

    def restrict(self, rows: Array) -> Self:
        """The loss of these distinct rows of the coefficients, with the others at zero. Its x is packed."""
        raise NotImplementedError

    @property
    def has_gram(self) -> bool:
        """Whether f is Σ φᵢ((Aw + b)ᵢ) for a real stored matrix and a vector w, with each φᵢ″ continuous."""
        return False

    def second_derivatives(self, x: PyTree, image: Array) -> Array:
        """Those φᵢ″."""
        return jax.jvp(lambda z: self.evaluate(x, z)[1](), (image,), (jnp.ones_like(image),))[1]

    def scaled_gram(
        self, x: PyTree, image: PyTree, scales: Array, means: Array | None, sampled: bool = False
    ) -> Array:
        """The Hessian as `Matrix.gram` or `sampled_gram` has it, without the rows in which f is concave."""
        gram = self.stored_matrix.sampled_gram if sampled else self.stored_matrix.gram
        return gram(jnp.sqrt(jnp.maximum(self.second_derivatives(x, image), 0)), scales, means)


def _differences(gradient: Callable[[PyTree], PyTree], x: PyTree) -> Callable[[PyTree], PyTree]:
    """The product with the Hessian, from a difference of gradients that keeps two thirds of their digits."""
    start, size = gradient(x), trees.norm(x)

    def product(d: PyTree) -> PyTree:
        extent = trees.norm(d)
        length = trees.epsilon(x) ** (1 / 3) * jnp.maximum(size, 1) / jnp.where(extent > 0, extent, 1)
        return trees.scale(1 / length, trees.sub(gradient(trees.axpy(length, d, x)), start))

    return product


def check_shapes(x: PyTree, template: PyTree, owner: str, advice: str) -> None:
    """Raises an error unless `x` has the structure and shapes of `template`."""
    layouts = {(jax.tree.structure(tree), *map(jnp.shape, jax.tree.leaves(tree))) for tree in (x, template)}
    if len(layouts) > 1:
        given, wanted = (jax.tree.map(jnp.shape, tree) for tree in (x, template))
        raise ValueError(f"{owner}: `x0` (or x) must have the shape {wanted}; got {given}. {advice}")
