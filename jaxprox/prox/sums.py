"""`c * h` and `h1 + h2`. A sum is accepted only where its prox is known exactly.

prox_{g+h} = prox_h ∘ prox_g whenever applying prox_h keeps every subgradient of g (Yu, 2013).
"""

from collections.abc import Iterator
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxprox.core.arrays import PyTree, Scalar
from jaxprox.core.term import ALGEBRA, Term, Zero
from jaxprox.prox.bounds import Box, LInfBall, NonNegative
from jaxprox.prox.counting import L0, KSparse
from jaxprox.prox.entrywise import SparsePenalty
from jaxprox.prox.euclidean import L2, L2Ball
from jaxprox.prox.groups import GroupL1, GroupL2Ball
from jaxprox.prox.lasso import L1, ElasticNet, SquaredL2
from jaxprox.prox.pieces import split_infinite
from jaxprox.prox.scalar import Hinge, Huber, LogBarrier
from jaxprox.prox.simplex import L1Ball, LInf
from jaxprox.prox.structured import TV1D, Slope
from jaxprox.prox.transforms import PlusLinear, PlusQuadratic, Scaled

# Terms whose prox only moves each entry towards zero.
_SHRINKING = (
    *(SparsePenalty, NonNegative, LInfBall, Huber, L0, KSparse),
    *(L2, L2Ball, GroupL1, GroupL2Ball, L1Ball, LInf, Slope),
)
_CONVEX_IN_EACH_ENTRY = (L1, ElasticNet, NonNegative, Huber, Hinge, LogBarrier)


class Sum(Term):
    """first + second, where the prox is that of `first` followed by that of `second`. Made by `+`."""

    first: Term
    second: Term

    @property
    def convexity(self) -> Scalar:
        return jnp.asarray(self.first.convexity, float) + jnp.asarray(self.second.convexity, float)

    @property
    def nonconvex(self) -> bool:
        return self.first.nonconvex or self.second.nonconvex

    def bind(self, x: PyTree) -> Self:
        return self.replace(first=self.first.bind(x), second=self.second.bind(x))

    def value(self, x: PyTree) -> Array:
        return self.first.value(x) + self.second.value(x)

    def apply_prox(self, v: PyTree, step: PyTree) -> PyTree:
        return self.second.apply_prox(self.first.apply_prox(v, step), step)

    def fit_metric(self, diagonal: PyTree) -> PyTree | None:
        fitted = self.first.fit_metric(diagonal)
        return None if fitted is None else self.second.fit_metric(fitted)

    def is_sparse(self, x: PyTree) -> bool:
        return self.first.is_sparse(x) and self.second.is_sparse(x)

    def least_subgradient(self, x: Array, gradient: Array) -> Array:
        return self.second.least_subgradient(x, self.first.least_subgradient(x, gradient))

    def restrict(self, rows: Array, x: Array) -> Self:
        return self.replace(first=self.first.restrict(rows, x), second=self.second.restrict(rows, x))

    def pool(self, score: Array) -> Array:
        return self.second.pool(self.first.pool(score))

    def __repr__(self) -> str:
        return f"{self.first!r} + {self.second!r}"


def _summands(term: Term) -> Iterator[Term]:
    if isinstance(term, Scaled):
        yield from _summands(term.term)
    elif isinstance(term, Sum):
        yield from (*_summands(term.first), *_summands(term.second))
    else:
        yield term


def _made_of(term: Term, *kinds: type) -> bool:
    return all(isinstance(part, kinds) for part in _summands(term))


def _is_uniform(term: Term) -> bool:
    """Whether every entry has the same parameters."""
    values = [getattr(part, field.name) for part in _summands(term) for field in part._fields]
    return jax.tree_util.all_leaves(values) and not any(map(np.ndim, values))


def _composes(first: Term, second: Term) -> bool:
    if _made_of(first, L1, NonNegative) and _made_of(second, *_SHRINKING):
        return True  # no sign flips
    if _made_of(first, *_CONVEX_IN_EACH_ENTRY) and _made_of(second, Box, NonNegative, LInfBall):
        return True  # in one dimension, the minimiser on an interval is the clipped minimiser
    same_map = _made_of(second, *_CONVEX_IN_EACH_ENTRY, Box, LInfBall) and _is_uniform(second)
    return same_map and len([*_summands(first)]) == 1 and _made_of(first, TV1D)  # neighbours keep their order


def _ridge_weight(term: Term) -> PyTree | None:
    if isinstance(term, Scaled) and (weight := _ridge_weight(term.term)) is not None:
        factor = jnp.asarray(term.factor, float)
        parts = jax.tree.map(lambda leaf: jnp.asarray(leaf, float), weight)
        return jax.tree.map(lambda w: jnp.where(w == jnp.inf, w, factor * split_infinite(w)[0]), parts)
    return term.weight if isinstance(term, SquaredL2) else None


def _absorbed(host: Term, guest: Term) -> Term | None:
    """The sum, if the form of `host` gives a way to take in `guest`."""
    if isinstance(host, Zero):
        return guest
    if (weight := _ridge_weight(host)) is not None:
        return PlusQuadratic(guest, weight)
    if isinstance(host, PlusQuadratic | PlusLinear) and (inner := _exact_sum(host.term, guest)) is not None:
        return host.replace(term=inner)
    if _composes(host, guest):
        return Sum(host, guest)
    if isinstance(host, Sum):
        for outer, part in ((host.first, host.second), (host.second, host.first)):
            if (inner := _exact_sum(part, guest)) is not None and _composes(outer, inner):
                return Sum(outer, inner)
    return None


def _exact_sum(a: Term, b: Term) -> Term | None:
    result = _absorbed(a, b)
    return _absorbed(b, a) if result is None else result


def _name(term: Term) -> str:
    return " + ".join(type(part).__name__ for part in _summands(term))


def add(a: Term, b: Any) -> Term:
    """a + b, or an error that says why its prox is not known."""
    if type(b) is int and b == 0:  # where Python's `sum` starts
        return a
    if not isinstance(b, Term):
        raise TypeError(
            f"Cannot add {_name(a)} and a {type(b).__name__}: only another prox term can be added. "
            "Pass a smooth term as `f`, as in `solve(f, h)`."
        )
    if (result := _exact_sum(a, b)) is not None:
        return result
    if any(_made_of(p, TV1D) and _made_of(q, *_CONVEX_IN_EACH_ENTRY, Box) for p, q in ((a, b), (b, a))):
        raise ValueError(
            f"The prox of {_name(a)} + {_name(b)} is exact only with scalar parameters beside TV1D: "
            "different ones would pull apart the neighbours that it has fused. Pass scalars."
        )
    raise TypeError(
        f"The prox of {_name(a)} + {_name(b)} is not known exactly: applying one prox after the other may "
        "solve a different problem. Exact sums include anything + SquaredL2, and L1 + Box, NonNegative, "
        "GroupL1 or TV1D. Otherwise move a smooth term into `f`, give terms on different parts of x as a "
        "pytree, or write the joint prox with `Custom`."
    )


ALGEBRA.update(scale=Scaled, add=add)
