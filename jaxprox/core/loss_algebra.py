"""Multiples and sums of losses."""

from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxprox.core import trees
from jaxprox.core.arrays import PyTree, Scalar
from jaxprox.core.function import as_loss
from jaxprox.core.loss import Curvature, Evaluation, Loss
from jaxprox.core.node import FINITE_NONNEGATIVE, scalar


def _forwarded(name: str) -> Any:
    return property(lambda self: getattr(self.loss, name))


class Multiple(Loss):
    """factor·f."""

    loss: Loss
    factor: Scalar = scalar(FINITE_NONNEGATIVE)

    quadratic = _forwarded("quadratic")
    constant_hessian = _forwarded("constant_hessian")
    free_gradient = _forwarded("free_gradient")
    has_gram = _forwarded("has_gram")
    convex = _forwarded("convex")
    has_intercept = _forwarded("has_intercept")
    dtype = _forwarded("dtype")
    template = _forwarded("template")
    start = _forwarded("start")
    matrix = _forwarded("matrix")
    gauged = _forwarded("gauged")
    image = _forwarded("image")
    gradient_from = _forwarded("gradient_from")
    pair = _forwarded("pair")

    @property
    def convexity(self) -> Scalar:
        return self.factor * self.loss.convexity

    def bind(self, x: PyTree) -> Self:
        return self.replace(loss=self.loss.bind(x))

    def restrict(self, rows: Array) -> Self:
        return self.replace(loss=self.loss.restrict(rows))

    def evaluate(self, x: PyTree, image: PyTree) -> Evaluation:
        value, slope = self.loss.evaluate(x, image)
        return trees.times(self.factor, value), lambda: trees.scale(self.factor, slope())

    def gauge(self, x: PyTree) -> Array | None:
        return trees.scale(self.factor, self.loss.gauge(x))

    def lipschitz_bound(self) -> Array | None:
        return trees.scale(self.factor, self.loss.lipschitz_bound())

    def hessian(self, x: PyTree) -> Callable[[PyTree], PyTree]:
        own = self.loss.hessian(x)
        return lambda d: trees.scale(self.factor, own(d))

    def curvature(self, x: PyTree) -> Curvature | None:
        own = self.loss.curvature(x)
        return own and own._replace(diagonal=trees.scale(self.factor, own.diagonal))


class Sum(Loss):
    """f + g. Its image and its slope are the pairs of theirs."""

    parts: tuple[Loss, Loss]

    def __post_init__(self) -> None:
        first, second = (jax.tree.map(np.shape, part.template) for part in self.parts)
        if None not in (first, second) and first != second:
            raise ValueError(
                f"The two losses of a sum must take the same x; got the shapes {first} and {second}. "
                "Give both the same number of columns, and the same `intercept`."
            )

    def _first(self, name: str) -> Any:
        return next((value for part in self.parts if (value := getattr(part, name)) is not None), None)

    def _each(self, function: Callable[..., Any], *pairs: Any) -> tuple[Any, ...]:
        return tuple(function(*items) for items in zip(self.parts, *pairs, strict=True))

    @property
    def convexity(self) -> Scalar:
        return sum(part.convexity for part in self.parts)

    @property
    def quadratic(self) -> bool:
        return all(part.quadratic for part in self.parts)

    @property
    def convex(self) -> bool:
        return all(part.convex for part in self.parts)

    @property
    def has_intercept(self) -> bool:
        return any(part.has_intercept for part in self.parts)

    @property
    def dtype(self) -> np.dtype | None:
        known = [part.dtype for part in self.parts if part.dtype is not None]
        return np.result_type(*known) if known else None

    @property
    def template(self) -> PyTree | None:
        return jax.tree.map(
            lambda leaf: jax.ShapeDtypeStruct(leaf.shape, self.dtype), self._first("template")
        )

    @property
    def start(self) -> float:
        return max(part.start for part in self.parts)

    def bind(self, x: PyTree) -> Self:
        return self.replace(parts=self._each(lambda part: part.bind(x)))

    def image(self, x: PyTree) -> PyTree:
        return self._each(lambda part: part.image(x))

    def evaluate(self, x: PyTree, image: PyTree) -> Evaluation:
        values, slopes = zip(*self._each(lambda part, own: part.evaluate(x, own), image), strict=True)
        return trees.total(values), lambda: tuple(slope() for slope in slopes)

    def gradient_from(self, slope: PyTree, x: PyTree) -> PyTree:
        return trees.add(*self._each(lambda part, own: part.gradient_from(own, x), slope))

    def pair(self, slope: PyTree, step: PyTree, step_image: PyTree) -> Array:
        return trees.total(
            self._each(lambda part, own, image: part.pair(own, step, image), slope, step_image)
        )

    def lipschitz_bound(self) -> Array | None:
        first, second = self._each(lambda part: part.lipschitz_bound())
        return None if first is None or second is None else first + second.astype(first.dtype)

    def hessian(self, x: PyTree) -> Callable[[PyTree], PyTree]:
        first, second = self._each(lambda part: part.hessian(x))
        return lambda d: trees.add(first(d), second(d))

    @property
    def constant_hessian(self) -> bool:
        return all(part.constant_hessian for part in self.parts)

    def curvature(self, x: PyTree) -> Curvature | None:
        first, second = self._each(lambda part: part.curvature(x) or Curvature(None))
        if first.diagonal is None or second.diagonal is None:
            return Curvature(None, second.means if first.means is None else first.means)
        if first.means is None and second.means is None:
            return Curvature(trees.add(first.diagonal, second.diagonal))
        # Any means give a valid metric. Those of the whole sample give the best.
        mine, theirs = (jnp.sum(part.diagonal[1]) for part in (first, second))
        share = jnp.where(theirs > 0, theirs / (mine + theirs), 0)
        return Curvature(None, trees.towards(first.means, second.means, share))


def add(loss: Loss, other: Any) -> Loss:
    """The sum of a loss and another loss or function. Adding 0 lets the built-in `sum` work."""
    if isinstance(other, int) and other == 0:
        return loss
    if not callable(other):
        raise TypeError(
            f"Only a loss or a function can be added to a loss; got {type(other).__name__}. "
            "A constant does not move the minimiser: add it to `sol.value`."
        )
    return Sum((loss, as_loss(other)))
