"""A nonsmooth term as a function of the packed variable, and the packing that suits it."""

import dataclasses
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxprox.flattening.merging import leaf_terms, merged, parts_of
from jaxprox.flattening.packing import Flat, Packing, grouped, is_flat, joined, vector_key
from jaxprox.inputs.node import forwarded, static
from jaxprox.numerics.dtypes import PyTree, Scalar
from jaxprox.problem.term import Separable, Term, Zero, is_zero


class FlatTerm(Term):
    """A term of a `Flat`.

    Attributes:
        term: A term of the pytree that `view` finds in the arrays of the `Flat`.
        modulus: The convexity of the term that this one stands for.
        view: The packing of that pytree. In it, the leaves of x that share a `Merged` term are one vector.
        entrywise: Whether the term that this one stands for is `separable`.
    """

    term: Term
    modulus: Scalar
    view: Packing = static()
    entrywise: bool = static()

    convexity = forwarded("modulus")
    separable = forwarded("entrywise")
    nonconvex = forwarded("term.nonconvex")
    has_value = forwarded("term.has_value")

    def _viewed(self, x: Flat | Scalar) -> PyTree:
        """The argument of `term`. A step may also be one scalar."""
        return self.view.unpack(x.arrays) if is_flat(x) else x

    def _packed(self, tree: PyTree, like: Flat) -> Flat:
        return like.replace(arrays=self.view.pack(tree).arrays)

    @jax.jit
    def value(self, x: Flat) -> Array:
        return self.term.value(self._viewed(x))

    @jax.jit
    def apply_prox(self, v: Flat, step: PyTree) -> Flat:
        return self._packed(self.term.apply_prox(self._viewed(v), self._viewed(step)), v)

    def fit_metric(self, diagonal: Flat) -> Flat | None:
        fitted = self.term.fit_metric(self._viewed(diagonal))
        return None if fitted is None else self._packed(fitted, diagonal)

    def is_empty(self, x: Flat) -> Array | bool:
        return self.term.is_empty(self._viewed(x))


def _blocks(term: Term, x: PyTree) -> Iterator[tuple[Term, PyTree, Any]]:
    """The finest known summands of a term, in the order of the leaves.

    Each comes with its part of x, and with a key that it shares with those that it can be merged with.
    """
    if type(term) is Separable:
        for part in parts_of(term, x):
            yield from _blocks(*part)
    elif (terms := leaf_terms(term, x)) is None:
        yield term, x, None
    else:
        for own, leaf in zip(terms, jax.tree.leaves(x), strict=True):
            key = vector_key(leaf)
            yield own, leaf, None if key is None else (key, jax.tree.structure(own))


def flat_term(h: Term, x: PyTree) -> tuple[Term, Packing]:
    """A bound term for the packed form of x, and a packing in which the leaves of a merged term adjoin."""
    if is_zero(h):
        return Zero(), Packing.of(x)
    terms, parts, keys = zip(*_blocks(h, x), strict=True)
    counter = iter(range(len(jax.tree.leaves(x))))
    places = [[next(counter) for _ in jax.tree.leaves(part)] for part in parts]
    summands, arguments, sources = [], [], []  # `sources` has the leaves of x in each leaf of `arguments`
    for group in grouped(keys):
        own, indices = [parts[i] for i in group], [place for i in group for place in places[i]]
        summands.append(merged([terms[i] for i in group], own))
        arguments.append(joined(own))
        sources += [indices] if len(group) > 1 else [[place] for place in indices]
    # A `Separable` takes any metric, so a lone term that may refuse one is not put inside it.
    term, view = (h, Packing.of(x)) if terms == (h,) else (Separable(summands), Packing.of(arguments))
    groups = tuple(tuple(place for i in group for place in sources[i]) for group in view.groups)
    flat = FlatTerm(term, lax.stop_gradient(jnp.asarray(h.convexity, float)), view, h.separable)
    return flat, dataclasses.replace(Packing.of(x), groups=groups)
