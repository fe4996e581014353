"""JAXopt's proximal maps. Each gives the minimiser of scaling·h(y) + ½‖y − x‖², as a pytree like x."""

from collections.abc import Callable
from typing import Any

import jax

from jaxprox import prox as terms
from jaxprox.compat.apply import apply_term, as_arrays
from jaxprox.compat.jaxopt.native import FromProjection, or_one, stands_for, unpack
from jaxprox.inputs.arrays import as_scalar
from jaxprox.inputs.parameters import match
from jaxprox.numerics.dtypes import PyTree, Scalar
from jaxprox.problem.term import Term, Zero

__all__ = [
    "make_prox_from_projection",
    "prox_elastic_net",
    "prox_group_lasso",
    "prox_lasso",
    "prox_non_negative_lasso",
    "prox_non_negative_ridge",
    "prox_none",
    "prox_ridge",
]


def _lasso(x: PyTree, l1reg: Any) -> Term:
    return terms.L1(or_one(l1reg))


def _non_negative_lasso(x: PyTree, l1reg: Any) -> Term:
    return terms.L1(or_one(l1reg), nonnegative=True)


def _elastic_net(x: PyTree, hyperparams: Any) -> Term:
    pair = (1.0, 1.0) if hyperparams is None else unpack(hyperparams, "lam", "gamma")
    lam, gamma = (match(item, as_arrays(x), "hyperparams") for item in pair)
    return terms.ElasticNet(lam, jax.tree.map(lambda a, b: a * b, lam, gamma))


def _group_lasso(x: PyTree, l2reg: Any) -> Term:
    return terms.L2(as_scalar(or_one(l2reg), "l2reg"))


def _ridge(x: PyTree, l2reg: Any) -> Term:
    return terms.SquaredL2(or_one(l2reg))


def _non_negative_ridge(x: PyTree, l2reg: Any) -> Term:
    return terms.ElasticNet(0.0, or_one(l2reg), nonnegative=True)


@stands_for(lambda x, hyperparams: Zero())
def prox_none(x: PyTree, hyperparams: Any = None, scaling: Scalar = 1.0) -> PyTree:
    """The prox of h = 0, which is x."""
    return x


@stands_for(_lasso)
def prox_lasso(x: PyTree, l1reg: Any = None, scaling: Scalar = 1.0) -> PyTree:
    """The prox of l1reg·‖y‖₁. `l1reg` is a scalar or a pytree like x, and None means 1.

    Examples:
        >>> from jaxprox.compat import jaxopt
        >>> jaxopt.prox.prox_lasso(jnp.array([3.0, -0.5]), 2.0, 0.5).tolist()
        [2.0, 0.0]
    """
    return apply_term(_lasso(x, l1reg), x, scaling)


@stands_for(_non_negative_lasso)
def prox_non_negative_lasso(x: PyTree, l1reg: Any = None, scaling: Scalar = 1.0) -> PyTree:
    """The prox of l1reg·‖y‖₁ on y ≥ 0."""
    return apply_term(_non_negative_lasso(x, l1reg), x, scaling)


@stands_for(_elastic_net)
def prox_elastic_net(x: PyTree, hyperparams: Any = None, scaling: Scalar = 1.0) -> PyTree:
    """The prox of lam·(‖y‖₁ + ½·gamma·‖y‖²), for `hyperparams = (lam, gamma)`. None means (1, 1)."""
    return apply_term(_elastic_net(x, hyperparams), x, scaling)


@stands_for(_group_lasso)
def prox_group_lasso(x: PyTree, l2reg: Scalar | None = 1.0, scaling: Scalar = 1.0) -> PyTree:
    """The prox of l2reg·‖y‖₂. All of x is one group: use `jax.vmap` for several."""
    return apply_term(_group_lasso(x, l2reg), x, scaling)


@stands_for(_ridge)
def prox_ridge(x: PyTree, l2reg: Any = 1.0, scaling: Scalar = 1.0) -> PyTree:
    """The prox of ½·l2reg·‖y‖²."""
    return apply_term(_ridge(x, l2reg), x, scaling)


@stands_for(_non_negative_ridge)
def prox_non_negative_ridge(x: PyTree, l2reg: Any = 1.0, scaling: Scalar = 1.0) -> PyTree:
    """The prox of ½·l2reg·‖y‖² on y ≥ 0."""
    return apply_term(_non_negative_ridge(x, l2reg), x, scaling)


def make_prox_from_projection(projection: Callable[..., PyTree]) -> Callable[..., PyTree]:
    """The function `prox(x, hyperparams=None, scaling=1.0)` that calls `projection(x, hyperparams)`."""
    if not callable(projection):
        raise TypeError(
            f"`projection` must be a function projection(x, hyperparams); got {type(projection).__name__}."
        )
    return FromProjection(projection)
