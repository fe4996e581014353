"""What every transform shares: an inner term, whose properties it passes on."""

from typing import Self

import jax
from jax import Array

from jaxprox.core import trees
from jaxprox.core.arrays import PyTree, Scalar, is_complex
from jaxprox.core.parameters import spread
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


def point_like(value: PyTree, x: PyTree, name: str) -> PyTree:
    """A parameter that lives in the space of `x`, with its structure, shapes and dtypes."""
    return jax.tree.map(lambda item, leaf: item.astype(leaf.dtype), spread(value, x, name), x)


def require_same_field(value: PyTree, x: PyTree, name: str) -> None:
    """Raises an error if a parameter that is matched to `x` is complex where `x` is real."""
    for item, leaf in zip(jax.tree.leaves(value), jax.tree.leaves(x), strict=False):
        if is_complex(jax.typeof(item)) and not is_complex(leaf):
            raise TypeError(f"`{name}` is complex, but x has dtype {leaf.dtype}. Start from a complex x.")


def is_entrywise(term: Term, x: PyTree) -> bool:
    """Whether the bound term is a sum over the entries of `x`, so that each may take its own step."""
    verdict = []

    def probe(diagonal: PyTree) -> None:
        given, fitted = jax.tree.leaves(diagonal), jax.tree.leaves(term.fit_metric(diagonal))
        verdict.append(list(map(id, given)) == list(map(id, fitted)))

    jax.eval_shape(probe, jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape, trees.real_dtype(x)), x))
    return verdict[0]
