"""Entrywise terms of one kind on several leaves, as one term on the vector that joins those leaves."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxprox.flattening.packing import joined
from jaxprox.inputs.node import forwarded
from jaxprox.inputs.parameters import match
from jaxprox.numerics import trees
from jaxprox.numerics.dtypes import PyTree, in_precision
from jaxprox.problem.term import Scaled, Separable, Sum, Term, Zero
from jaxprox.prox.entrywise import Entrywise
from jaxprox.prox.transforms.additive import PlusLinear, PlusQuadratic

_ENTRYWISE = (Entrywise, Zero, Scaled, Sum, PlusLinear, PlusQuadratic)
"""The terms that are sums over the entries of x if the terms inside them are."""


def is_built_in(item: Any) -> bool:
    """Whether an object's class is the library's own. A user's subclass may rely on the structure of x."""
    return type(item).__module__.startswith("jaxprox.")


def parts_of(term: Separable, x: PyTree) -> list[tuple[Term, PyTree]]:
    """Each term of a bound `Separable`, with its part of x."""
    prefix: Any = jax.tree.structure(term.terms, is_leaf=lambda node: isinstance(node, Term))
    return list(zip(term.parts, prefix.flatten_up_to(x), strict=True))


def leaf_terms(term: Term, x: PyTree) -> list[Term] | None:
    """A bound term as the sum of an entrywise term for each leaf of x, or None if it is not known to be."""
    if type(term) is Separable:
        found: Any = [leaf_terms(*part) for part in parts_of(term, x)]
        return None if None in found else [own for terms in found for own in terms]
    if not (isinstance(term, _ENTRYWISE) and is_built_in(term)):
        return None
    columns: dict[str, Any] = {}
    for field in term._fields:
        value = getattr(term, field.name)
        if isinstance(value, Term):
            columns[field.name] = leaf_terms(value, x)
        elif "entrywise" in field.metadata and value is not None:
            columns[field.name] = jax.tree.leaves(match(value, x, field.name))
    if None in columns.values():
        return None
    places = range(len(jax.tree.leaves(x)))
    return [term.replace(**{name: column[place] for name, column in columns.items()}) for place in places]


class Merged(Term):
    """An entrywise term on a vector. Any parameter, even a factor, may have a value for each entry."""

    term: Term

    separable = True
    nonconvex = forwarded("term.nonconvex")

    def _each(self, function: Callable[..., Any], *arguments: Array) -> Any:
        """`function(term, *arguments)` at each entry."""
        given = (self.term, *arguments)
        return jax.vmap(function, jax.tree.map(lambda leaf: 0 if jnp.ndim(leaf) else None, given))(*given)

    def value(self, x: Array) -> Array:
        return jnp.sum(self._each(type(self.term).value, x))

    def apply_prox(self, v: Array, step: Array) -> Array:
        return self._each(type(self.term).apply_prox, v, step)

    def is_empty(self, x: Array) -> Array | bool:
        return jnp.any(self._each(type(self.term).is_empty, x))


def merged(terms: Sequence[Term], leaves: Sequence[Array]) -> Term:
    """The sum of terms with one pytree structure, each on its own leaf, as a term of the `joined` leaves."""

    def parameter(*values: Array) -> Array:
        if all(value is values[0] for value in values) and not jnp.ndim(values[0]):
            return values[0]
        arrays = [in_precision(jnp.asarray(value), trees.real_dtype(leaves)) for value in values]
        dtype = np.result_type(*{array.dtype for array in arrays})
        pairs = zip(arrays, leaves, strict=True)
        return joined([jnp.broadcast_to(array.astype(dtype), leaf.shape) for array, leaf in pairs])

    return terms[0] if len(terms) == 1 else Merged(jax.tree.map(parameter, *terms))
