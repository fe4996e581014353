"""A term in other coordinates: after a shift, or after an orthogonal map."""

import functools
import math
from collections.abc import Callable, Iterator
from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxprox.inputs.node import entrywise, forwarded
from jaxprox.inputs.paths import is_leaf
from jaxprox.inputs.ranges import FINITE_COMPLEX, Range, Rule
from jaxprox.linops.matrix import Matrix
from jaxprox.linops.operator import as_operator
from jaxprox.numerics import trees
from jaxprox.numerics.dtypes import PyTree, is_complex, precision_of
from jaxprox.problem.coupling import Coupling
from jaxprox.problem.links import Shift
from jaxprox.problem.sum_rules import Summand, Trait
from jaxprox.problem.term import Term, Transform
from jaxprox.prox.structured.derivatives import pinned_to
from jaxprox.prox.structured.layout import point_like, require_same_field


def _value_near(term: Term, y: PyTree, rounding: Callable[[], Array]) -> Array:
    """h(y), or h at the nearest point of its domain if y misses that by no more than `rounding()`."""
    value = term.value(y)

    def nearest_value() -> Array:
        frozen, point = lax.stop_gradient((term, y))
        real = jnp.finfo(trees.real_dtype(y))
        nearest = frozen.apply_prox(point, jnp.asarray(real.tiny / real.eps))
        close = trees.norm(trees.sub(nearest, point)) <= lax.stop_gradient(rounding())
        return jnp.where(close, term.value(jax.tree.map(pinned_to, nearest, y)), jnp.inf)

    return lax.cond(value == jnp.inf, nearest_value, lambda: value)


class Translated(Transform):
    """h(x − shift).

    Args:
        term: The term h.
        shift: A scalar, an array or a pytree like x.

    Examples:
        >>> from jaxprox import prox
        >>> prox.Translated(prox.L1(1.0), 2.0).prox([5.0, 2.5]).tolist()
        [4.0, 2.0]
    """

    shift: PyTree = entrywise(FINITE_COMPLEX)

    separable = forwarded("term.separable")
    is_empty = forwarded("term.is_empty")

    def summands(self) -> list[Summand]:
        entrywise = Trait.ENTRYWISE_CONVEX | Trait.CLIPS | Trait.SHIFTED
        shifted = all(summand.traits & entrywise for summand in self.term.summands())
        return [Summand("Translated", Trait.SHIFTED if shifted else Trait(0), False)]

    def split(self, x: PyTree) -> tuple[Term, list[Coupling]]:
        exact, couplings = self.term.split(x)
        shift = point_like(self.shift, x, "shift")
        moved = [
            c.replace(term=self.replace(term=c.term, shift=c.forward(shift)))
            if c.linear
            else c.behind(Shift(shift))
            for c in couplings
        ]
        return self.replace(term=exact), moved

    def bind(self, x: PyTree) -> Self:
        bound = super().bind(x)
        require_same_field(bound.shift, x, "shift")
        return bound

    def value(self, x: PyTree) -> Array:
        y = trees.sub(x, point_like(self.shift, x, "shift"))
        return _value_near(self.term, y, lambda: 4 * trees.epsilon(x) * (trees.norm(x) + trees.norm(y)))

    def apply_prox(self, v: PyTree, step: PyTree) -> PyTree:
        shift = point_like(self.shift, v, "shift")
        return trees.add(shift, self.term.apply_prox(trees.sub(v, shift), step))

    def multiplier(self, u: PyTree, penalty: PyTree) -> PyTree:
        shift = trees.multiply(trees.each(penalty, u), point_like(self.shift, u, "shift"))
        return self.term.multiplier(trees.sub(u, shift), penalty)


@functools.partial(jax.jit, static_argnums=1)
def _defect(operator: Any, real: Any) -> Array:
    """The largest entry of WᴴWu − u, for a fixed pseudo-random u with entries near ±1."""
    operator, probe = lax.stop_gradient(operator), trees.scrambled(jnp.zeros(operator.input_shape, real))
    result = operator.backward(operator.forward(probe))
    return jnp.max(jnp.abs(result - probe.astype(result.dtype)))


_ORTHOGONAL = Range(
    lambda defect: defect <= jnp.finfo(defect.dtype).eps ** 0.5,
    "orthogonal or unitary, so that WᴴWu − u vanishes (otherwise h(Wx) has no cheap prox: solve the dual)",
)


class Precomposed(Transform):
    """h(Wx), for an orthogonal or unitary W. Its prox is Wᴴ·prox_h(Wv).

    Args:
        term: The term h.
        operator: W, as a square matrix or an operator from `jaxprox.linops`. A matrix acts on the first
            axis of x. Orthogonality is checked on a test vector.

    Examples:
        >>> from jaxprox import prox
        >>> h = prox.Precomposed(prox.L1(1.0), [[0.6, 0.8], [-0.8, 0.6]])
        >>> print(h.prox([3.0, 4.0]).round(6))
        [2.4 3.2]
    """

    operator: Any

    def __post_init__(self) -> None:
        self.operator = as_operator(self.operator, "operator")
        given, result = self.operator.input_shape, self.operator.output_shape
        if math.prod(given) != math.prod(result):
            raise ValueError(
                f"Precomposed: `operator` must be square; got a map from shape {given} to {result}. "
                "Pass an orthogonal matrix or operator."
            )
        super().__post_init__()

    def rules(self) -> Iterator[Rule]:
        real = precision_of() if self.operator.dtype is None else precision_of(self.operator)
        operator = self.operator.bind(jax.ShapeDtypeStruct(self.operator.input_shape, real))
        yield Rule("operator", _ORTHOGONAL, (_defect(operator, real),))

    def bind(self, x: PyTree) -> Self:
        operator = self.operator
        if is_leaf(x) and isinstance(operator, Matrix):
            operator = operator.replace(targets=x.shape[1:])
        if not is_leaf(x) or x.shape != operator.input_shape:
            raise ValueError(
                f"`operator` takes one array of shape {operator.input_shape}, but x has "
                f"{jax.tree.map(lambda leaf: leaf.shape, x)}. Pass an operator that fits x."
            )
        operator = operator.bind(x)
        image = jax.eval_shape(type(operator).forward, operator, jax.ShapeDtypeStruct(x.shape, x.dtype))
        if is_complex(image) and not is_complex(x):
            raise TypeError(f"`operator` is complex, but x has dtype {x.dtype}. Start from a complex x.")
        return self.replace(operator=operator, term=self.term.bind(image))

    def value(self, x: Array) -> Array:
        y = self.operator.forward(x)

        def rounding() -> Array:
            round_trip = self.operator.forward(self.operator.backward(y))
            return 16 * trees.epsilon(x) * trees.norm(x) + 4 * trees.norm(round_trip - y)

        if self.nonconvex:  # such a term may count nonzeros, and rounding has filled in the zeros of Wx
            noise = lax.stop_gradient(rounding()) * min(1.0, 4 / math.sqrt(y.size))
            return _value_near(self.term, jnp.where(jnp.abs(y) <= noise, 0, y), rounding)
        return _value_near(self.term, y, rounding)

    def apply_prox(self, v: Array, step: Array) -> Array:
        return self.operator.backward(self.term.apply_prox(self.operator.forward(v), step))

    def fit_metric(self, diagonal: PyTree) -> None:
        return None
