"""What every transform shares: an inner term, whose properties it passes on."""

from typing import Self

import jax
from jax import Array

from jaxprox.core import trees
from jaxprox.core.arrays import PyTree, Scalar
from jaxprox.core.term import Term, as_term


class Transform(Term):
    """A term built on another. `term` may be anything that `solve` accepts as `h`."""

    term: Term

    def __post_init__(self) -> None:
        try:
            self.term = as_term(self.term)
        except TypeError as error:
            raise TypeError(f"{type(self).__name__}: {str(error).replace('`h`', '`term`')}") from None
        super().__post_init__()

    @property
    def convexity(self) -> Scalar:
        return self.term.convexity

    @property
    def nonconvex(self) -> bool:
        return self.term.nonconvex

    @property
    def has_value(self) -> bool:
        return self.term.has_value

    def bind(self, x: PyTree) -> Self:
        return super().bind(x).replace(term=self.term.bind(x))

    def fit_metric(self, diagonal: PyTree) -> PyTree | None:
        return self.term.fit_metric(diagonal)

    def pool(self, score: Array) -> Array:
        return self.term.pool(score)

    def restrict(self, rows: Array, x: Array) -> Self:
        return super().restrict(rows, x).replace(term=self.term.restrict(rows, x))


def is_single(tree: PyTree) -> bool:
    """Whether this is one number or array, not a container."""
    return jax.tree_util.all_leaves([tree])


def each_step(step: PyTree, v: PyTree) -> PyTree:
    """A step for each leaf of `v`."""
    return jax.tree.map(lambda _: step, v) if is_single(step) else step


def takes_any_steps(term: Term, x: PyTree) -> bool:
    """Whether the bound term has a prox in every diagonal metric, as a sum over the entries of `x` has."""
    verdict = []

    def probe(diagonal: PyTree) -> None:
        given, fitted = jax.tree.leaves(diagonal), jax.tree.leaves(term.fit_metric(diagonal))
        verdict.append(list(map(id, given)) == list(map(id, fitted)))

    jax.eval_shape(probe, jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape, trees.real_dtype(x)), x))
    return verdict[0]
