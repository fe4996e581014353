"""Passing a step size for each entry on to an inner term."""

import jax

from jaxprox.numerics import trees
from jaxprox.numerics.dtypes import PyTree
from jaxprox.problem.term import Term


def takes_any_steps(term: Term, x: PyTree) -> bool:
    """Whether the bound term has a prox in every diagonal metric, as a sum over the entries of `x` has."""
    verdict = []

    def probe(diagonal: PyTree) -> None:
        given, fitted = jax.tree.leaves(diagonal), jax.tree.leaves(term.fit_metric(diagonal))
        verdict.append(list(map(id, given)) == list(map(id, fitted)))

    jax.eval_shape(probe, jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape, trees.real_dtype(x)), x))
    return verdict[0]
