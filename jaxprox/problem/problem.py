"""The problem F = f + h, and the points that carry f's cached products."""

from collections.abc import Callable
from typing import Any, ClassVar, Literal, Self

import jax
import jax.numpy as jnp
from jax import Array

from jaxprox.inputs.arrays import as_variable
from jaxprox.inputs.node import Node, static
from jaxprox.numerics import trees
from jaxprox.numerics.dtypes import PyTree, Scalar
from jaxprox.problem.coupling import Coupling
from jaxprox.problem.loss import Loss, as_loss
from jaxprox.problem.term import Separable, Term, Zero, as_term, term_of_leaf
from jaxprox.problem.variable import starting_point

Mode = Literal["nested", "single", "unrolled"]
"""How a step searches: to the end, for one trial, or to the end and then once more for the derivative."""


class Point(Node):
    """A value of the variable, `x`, with the products that f has cached for it.

    Points can be added, subtracted and multiplied by scalars, which combines their caches at no further
    product. The result is a point only if the weights sum to 1, as in `x + β * (x - previous)`.
    """

    x: PyTree
    image: PyTree = None
    gradient: PyTree = None  # if f is quadratic

    __array_ufunc__: ClassVar[None] = None  # so that a NumPy scalar times a point reaches `__rmul__`

    def __add__(self, other: "Point") -> "Point":
        return trees.add(self, other) if isinstance(other, Point) else NotImplemented

    def __sub__(self, other: "Point") -> "Point":
        return trees.sub(self, other) if isinstance(other, Point) else NotImplemented

    def __mul__(self, factor: Scalar) -> "Point":
        return trees.scale(factor, self)

    __rmul__ = __mul__

    def __truediv__(self, divisor: Scalar) -> "Point":
        return self * (1 / divisor)


def is_point(node: Any) -> bool:
    """Whether a node of a pytree is a `Point`."""
    return isinstance(node, Point)


def map_points(change: Callable[[Point], Point], tree: PyTree) -> PyTree:
    """The pytree with each of its points changed."""
    return jax.tree.map(lambda node: change(node) if is_point(node) else node, tree, is_leaf=is_point)


class Problem(Node):
    """The problem of minimising F = f + h, as a pytree. Methods take it in `init` and `step`.

    Args:
        f: A term from `losses`, a function `f(x, *args)` that gives a real scalar, or None.
        h: A term from `prox`, None, or a pytree of those that is a prefix of x.
        args: Further arguments of a plain function.
        has_aux: Whether a plain function returns the pair (value, aux).

    Attributes:
        f: The smooth term. `problem.f(x)` is its value.
        h: The nonsmooth term, as one term. `problem.h.prox(v, step)` is its proximal map.

    Examples:
        >>> problem = jaxprox.Problem(lambda x: 0.5 * (x - 3.0) ** 2, prox.L1(1.0))
        >>> float(problem(2.0)), float(problem.gradient(2.0))
        (2.5, -1.0)
    """

    f: Loss
    h: Term
    written: Loss | None  # f as the user gave it, if the field `f` holds its detected form
    couplings: tuple[Coupling, ...]  # the terms g(Kx) that were split off f and h
    bound: bool = static()
    mode: Mode = static()

    def __init__(self, f: Any, h: Any = None, *, args: tuple[Any, ...] = (), has_aux: bool = False) -> None:
        self.f, self.h = as_loss(f, args, has_aux), as_term(h)
        self.written, self.couplings, self.bound, self.mode = None, (), False, "nested"
        if self.f.has_intercept and isinstance(h, Term) and not isinstance(h, Separable):
            self.h = Separable((h, None))

    def __call__(self, x: PyTree) -> Array:
        """F(x)."""
        return self.f(x) + self.h(x)

    def gradient(self, x: PyTree) -> PyTree:
        """∇f(x), the direction of steepest ascent for complex x too."""
        x = as_variable(x, "x")
        bound = self.bind(x)
        return bound.gradient_at(Point(x, bound.f.image(x)))

    def bind(self, x: PyTree) -> Self:
        """The problem with both terms checked against variables like `x`, and with its closures as leaves."""
        return self if self.bound else self.replace(f=self.f.bind(x), h=self.h.bind(x), bound=True)

    def prepare(self, x0: PyTree) -> tuple[Self, PyTree]:
        """The bound problem, and `x0` as clean arrays in the precision of the solve."""
        x = x0 if self.bound else starting_point(self.f, x0)
        return self.bind(x), x

    def point(self, x: PyTree) -> Point:
        """`x` with fresh caches."""
        x = jax.tree.map(jnp.asarray, x)
        return self.completed(Point(x, self.f.image(x)))

    def completed(self, point: Point) -> Point:
        """A point that has its image, with the gradient too where that is cached."""
        worthwhile = self.f.quadratic and not self.f.free_gradient
        return point.replace(gradient=self.gradient_at(point)) if worthwhile else point

    def gradient_at(self, point: Point) -> PyTree:
        """∇f at a point, from the cache if it is there."""
        if point.gradient is not None:
            return point.gradient
        return self.f.gradient_from(self.f.evaluate(point.x, point.image)[1](), point.x)

    def smooth_value(self, point: Point) -> Array:
        """f at a point."""
        return self.f.evaluate(point.x, point.image)[0]

    def objective(self, point: Point) -> Array:
        """F at a point."""
        parts = [self.smooth_value(point), self.h.value(point.x)]
        return trees.total(parts + [coupling.value(point.x) for coupling in self.couplings])

    def split(self, x: PyTree) -> Self:
        """The bound problem with a smooth f, an h that has a prox, and at least one of `couplings`."""
        (f, own), (h, others) = self.f.split(), self.h.split(x)
        return self.replace(f=f, h=h, couplings=(*own, *others) or (Coupling(Zero(), finite=True),))

    @property
    def linear_rows(self) -> bool:
        """Whether the K of every coupling is linear."""
        return all(coupling.linear for coupling in self.couplings)

    @property
    def free_intercept(self) -> bool:
        """Whether f has an intercept, on which h does not depend."""
        layout = self.f.model_layout
        if layout.structure is None or not layout.intercept:
            last = self.h.parts[-1] if isinstance(self.h, Separable) else self.h
            return layout.intercept and isinstance(last, Zero)
        return isinstance(term_of_leaf(self.h, layout.structure, 1 - layout.place)[0], Zero)

    @property
    def has_gauge(self) -> bool:
        """Whether nothing but f depends on the intercept, so that `f.gauged` leaves F as it is."""
        return self.free_intercept and not any(c.reads(1 - self.f.model_layout.place) for c in self.couplings)

    @property
    def as_written(self) -> Self:
        """The problem with the user's own f."""
        return self if self.written is None else self.replace(f=self.written, written=None)


def gradient_of(problem: Problem, x: PyTree) -> PyTree:
    """∇f(x), differentiable in x and in the problem."""
    return problem.gradient_at(Point(x, problem.f.image(x)))
