"""`Loss`, with the losses that its arithmetic gives. They refer to each other, and so share a file."""

from collections.abc import Callable
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxprox.inputs.node import forwarded, scalar, static
from jaxprox.inputs.ranges import FINITE_NONNEGATIVE
from jaxprox.linops.matrix import Stack
from jaxprox.numerics import trees
from jaxprox.numerics.dtypes import PyTree, Scalar
from jaxprox.problem.function import Traced
from jaxprox.problem.layout import Layout
from jaxprox.problem.smooth import Curvature, Evaluation, Smooth
from jaxprox.problem.term import Term


class Loss(Smooth):
    """A smooth term f: a pytree whose data are its leaves. `f(x)` is its value.

    `c * f` and `f + g` are losses too, and keep the cached products of their parts. `g` may be a plain
    function. For your own loss, write a subclass with `value`, and with `image` if it has a costly linear
    part.
    """

    __array_ufunc__: ClassVar[None] = None  # so that a NumPy scalar times a loss reaches `__rmul__`

    def __mul__(self, factor: Scalar) -> "Loss":
        return Multiple(self, factor)

    def __truediv__(self, divisor: Scalar) -> "Loss":
        return self * (1 / divisor)

    def __add__(self, other: Any) -> "Loss":
        if isinstance(other, int) and other == 0:  # where Python's `sum` starts
            return self
        if not callable(other):
            raise TypeError(
                f"Only a loss or a function can be added to a loss; got {type(other).__name__}. "
                "A constant does not move the minimiser: add it to `sol.value`."
            )
        return Sum((self, as_loss(other)))

    __rmul__ = __mul__
    __radd__ = __add__


class Function(Traced, Loss):
    """A plain function as a loss."""

    __init__ = Traced.__init__


class Absent(Loss):
    """f = 0: the smooth part of a problem that has none."""

    intercept: bool = static(default=False)

    quadratic = convex = free_gradient = True
    has_intercept = forwarded("intercept")

    def evaluate(self, x: PyTree, image: None) -> Evaluation:
        return jnp.zeros((), trees.real_dtype(x)), lambda: trees.zeros_like(x)

    def lipschitz_bound(self) -> Array:
        return jnp.zeros(())

    def curvature(self, x: PyTree) -> Curvature:
        return Curvature(trees.zeros_like(trees.modulus(x)))


class Omitted(Absent):
    """What `f=None` stands for. With no gradient, it needs the stopping rule of split problems."""

    splits: ClassVar[bool] = True

    def split(self) -> tuple[Any, list[Any]]:
        return Absent(), []


class Multiple(Loss):
    """factor·f."""

    loss: Loss
    factor: Scalar = scalar(FINITE_NONNEGATIVE)

    quadratic = forwarded("loss.quadratic")
    constant_hessian = forwarded("loss.constant_hessian")
    free_gradient = forwarded("loss.free_gradient")
    has_gram = forwarded("loss.has_gram")
    convex = forwarded("loss.convex")
    has_intercept = forwarded("loss.has_intercept")
    dtype = forwarded("loss.dtype")
    template = forwarded("loss.template")
    start = forwarded("loss.start")
    first_intercept = forwarded("loss.first_intercept")
    model_layout = forwarded("loss.model_layout")
    stored_matrix = forwarded("loss.stored_matrix")
    is_diagonal = forwarded("loss.is_diagonal")
    gauged = forwarded("loss.gauged")
    null_intercept = forwarded("loss.null_intercept")
    image = forwarded("loss.image")
    gradient_from = forwarded("loss.gradient_from")
    pair = forwarded("loss.pair")

    @property
    def convexity(self) -> Scalar:
        return self.factor * self.loss.convexity

    def bind(self, x: PyTree) -> Self:
        return self.replace(loss=self.loss.bind(x))

    def split(self) -> tuple[Self, list[Any]]:
        smooth, couplings = self.loss.split()
        return self.replace(loss=smooth), [c.replace(term=c.term * self.factor) for c in couplings]

    def restrict(self, rows: Array) -> Self:
        return self.replace(loss=self.loss.restrict(rows))

    def scaled_gram(
        self, x: PyTree, image: PyTree, scales: Array, means: Array | None, sampled: bool = False
    ) -> Array:
        roots = jnp.sqrt(jnp.asarray(self.factor).astype(scales.dtype))
        return self.loss.scaled_gram(x, image, roots * scales, means, sampled)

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

    def first_intercept(self) -> Array | None:
        first, second = self._each(lambda part: part.first_intercept())
        return None if self.start else second if first is None else first

    def bind(self, x: PyTree) -> Self:
        return self.replace(parts=self._each(lambda part: part.bind(x)))

    def split(self) -> tuple[Self, list[Any]]:
        parts, couplings = zip(*self._each(lambda part: part.split()), strict=True)
        return self.replace(parts=parts), couplings[0] + couplings[1]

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

    def gauge(self, x: PyTree) -> Array | None:
        first, second = self._each(lambda part: part.gauge(x))
        return None if first is None or second is None else first + second

    def gauged(self, x: PyTree) -> PyTree:
        return x if self.gauge(x) is None else self.parts[0].gauged(x)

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
        return pooled(self.model_layout, first, second)

    @property
    def model_layout(self) -> Layout:
        first, second = (part.model_layout for part in self.parts)
        return second if first == Layout() else first

    @property
    def is_diagonal(self) -> bool:
        return all(part.is_diagonal for part in self.parts)

    @property
    def stored_matrix(self) -> Any:
        models = [part for part in self.parts if not part.is_diagonal]
        if not models or any(part.stored_matrix is None or part.free_gradient for part in models):
            return None
        return (
            models[0].stored_matrix
            if len(models) == 1
            else Stack(models[0].stored_matrix, models[1].stored_matrix)
        )

    def restrict(self, rows: Array) -> Self:
        return self.replace(parts=self._each(lambda part: part.restrict(rows)))

    @property
    def has_gram(self) -> bool:
        return all(part.has_gram for part in self.parts)

    def scaled_gram(
        self, x: PyTree, image: PyTree, scales: Array, means: Array | None, sampled: bool = False
    ) -> Array:
        return trees.total(
            self._each(lambda part, own: part.scaled_gram(x, own, scales, means, sampled), image)
        )


def pooled(layout: Layout, first: Curvature, second: Curvature) -> Curvature:
    """The curvature of a sum about the means of its whole sample. A part without means has them at zero."""
    if first.means is None and second.means is None:
        return Curvature(trees.add(first.diagonal, second.diagonal))
    like: Any = second.means if first.means is None else first.means
    a, b = (jnp.zeros_like(like) if part.means is None else part.means for part in (first, second))
    (own_a, total_a), (own_b, total_b) = (layout.pack(part.diagonal) for part in (first, second))
    mine, theirs = jnp.sum(total_a), jnp.sum(total_b)
    means = trees.towards(a, b, jnp.where(theirs > 0, theirs / (mine + theirs), 0))
    between = jnp.tensordot((a - means) ** 2, total_a, 0) + jnp.tensordot((b - means) ** 2, total_b, 0)
    return Curvature(layout.unpack((own_a + own_b + between, total_a + total_b)), means)


def as_loss(f: Any, args: tuple[Any, ...] = (), has_aux: bool = False) -> Loss:
    """One loss for whatever `solve` accepts as `f`."""
    if not isinstance(args, tuple):
        raise TypeError(
            f"`args` must be a tuple; got {type(args).__name__}. For one argument, write `(value,)`."
        )
    if f is None:
        f = Omitted()
    if isinstance(f, Loss):
        if args or has_aux:
            raise TypeError(
                "`args` and `has_aux` serve a plain function; `f` is a loss, which holds its own data, or "
                "is None."
            )
        return f
    if isinstance(f, Term):
        raise TypeError(f"`f` must be smooth; got the prox term {type(f).__name__}. Pass that as `h`.")
    if isinstance(f, type):
        raise TypeError(
            f"`f` is the class {f.__name__}, not a loss. Call it with the data: `{f.__name__}(...)`."
        )
    if not callable(f):
        raise TypeError(f"`f` must be a loss from `jaxprox.losses` or a function; got {type(f).__name__}.")
    return Function(f, args, has_aux)
