"""What is known in closed form about the conjugates of the library's terms."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxprox.inputs.parameters import spread
from jaxprox.inputs.paths import is_leaf
from jaxprox.numerics.dtypes import PyTree
from jaxprox.numerics.trees import flatten
from jaxprox.problem.term import Scaled, Separable, Term, Zero
from jaxprox.prox.bounds import Box, LInfBall, NonNegative
from jaxprox.prox.euclidean import L2, L2Ball
from jaxprox.prox.groups import GroupL1, GroupL2Ball
from jaxprox.prox.lasso import L1, SquaredL2
from jaxprox.prox.pieces import like, split_infinite, sum_all, weighted
from jaxprox.prox.scalar import Huber
from jaxprox.prox.simplex import L1Ball, LInf, Simplex
from jaxprox.prox.structured import TV1D, Isotonic, Nuclear, PSDCone, SecondOrderCone, Slope
from jaxprox.prox.transforms.additive import PlusLinear, PlusQuadratic
from jaxprox.prox.transforms.along_axis import AlongAxis
from jaxprox.prox.transforms.coordinates import Precomposed, Translated

_HOMOGENEOUS = (
    L1,
    L2,
    LInf,
    GroupL1,
    TV1D,
    Slope,
    Nuclear,
    Zero,
    NonNegative,
    Isotonic,
    PSDCone,
    SecondOrderCone,
)


def unchecked(kind: Any, **fields: Any) -> Term:
    """A term from parameters that have been checked, and perhaps bound, as those of another term."""
    return object.__new__(kind).replace(**fields)


def _reciprocal(weight: Any) -> Array:
    weight, infinite = split_infinite(jnp.asarray(weight))
    return jnp.where(infinite, 0, jnp.where(weight > 0, 1 / jnp.where(weight > 0, weight, 1), jnp.inf))


def dual_term(term: Term, conjugate: Callable[[Term], Term]) -> Term | None:
    """The conjugate as another term, or None. `conjugate` gives that of an inner term."""
    match term:
        case L1(nonnegative=False):
            return unchecked(LInfBall, radius=term.weight)
        case LInfBall():
            return unchecked(L1, weight=term.radius, nonnegative=False)
        case L2() if is_leaf(term.weight) and not np.ndim(term.weight):
            return unchecked(L2Ball, radius=term.weight)
        case L2Ball():
            return unchecked(L2, weight=term.radius)
        case LInf():
            return unchecked(L1Ball, radius=term.weight)
        case L1Ball():
            return unchecked(LInf, weight=term.radius)
        case GroupL1(nonnegative=False) if type(term) is GroupL1:
            return unchecked(GroupL2Ball, partition=term.partition, radius=term.weight)
        case GroupL2Ball():
            return unchecked(GroupL1, partition=term.partition, weight=term.radius, nonnegative=False)
        case SquaredL2():
            return term.replace(weight=jax.tree.map(_reciprocal, term.weight))
        case Huber():
            return unchecked(
                PlusQuadratic, term=unchecked(LInfBall, radius=term.delta), weight=1.0, center=None
            )
        case Scaled(term=LInfBall() | L2Ball() | L1Ball() | GroupL2Ball() | Box() | Simplex()):
            return conjugate(term.term)  # a factor leaves an indicator as it is
        case Translated():
            return unchecked(PlusLinear, term=conjugate(term.term), slope=term.shift)
        case PlusLinear():
            return unchecked(Translated, term=conjugate(term.term), shift=term.slope)
        case Precomposed() | AlongAxis():
            return term.replace(term=conjugate(term.term))
        case Separable():
            return term.replace(
                terms=jax.tree.map(conjugate, term.terms, is_leaf=lambda t: isinstance(t, Term))
            )
    return None


def is_homogeneous(term: Term) -> bool:
    """Whether h(cx) = c·h(x) for c > 0, so that the conjugate is the indicator of a set."""
    return is_homogeneous(term.term) if isinstance(term, Scaled) else isinstance(term, _HOMOGENEOUS)


def _box_support(box: Box, y: PyTree) -> Array:
    def support(y: Array, lower: Array, upper: Array) -> Array:
        return weighted(jnp.where(y > 0, upper, -lower), jnp.sign(y) * y)

    return sum_all(jax.tree.map(support, y, spread(box.lower, y, "lower"), spread(box.upper, y, "upper")))


def support_function(term: Term) -> Callable[[PyTree], Array] | None:
    """y ↦ sup ⟨y, x⟩ over the set of which the term is the indicator, or None."""
    if isinstance(term, Box):
        return functools.partial(_box_support, term)
    if isinstance(term, Simplex):
        return lambda y: like(term.total, y) * jnp.max(flatten(y)[0])
    return None
