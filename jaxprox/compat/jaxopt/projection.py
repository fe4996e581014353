"""JAXopt's projections. Each gives the nearest point y of a set, as a pytree like x."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxprox import prox as terms
from jaxprox.compat.apply import apply_term
from jaxprox.compat.jaxopt.native import Builder, or_one, stands_for, unpack
from jaxprox.compat.jaxopt.nonconvex import L1Sphere, L2Sphere, SparseSimplex
from jaxprox.compat.jaxopt.polytopes import (
    kl_projection_birkhoff,
    kl_projection_transport,
    projection_birkhoff,
    projection_polyhedron,
    projection_transport,
)
from jaxprox.numerics.dtypes import PyTree, Scalar
from jaxprox.problem.term import Term

__all__ = [
    "kl_projection_birkhoff",
    "kl_projection_transport",
    "projection_affine_set",
    "projection_birkhoff",
    "projection_box",
    "projection_box_section",
    "projection_halfspace",
    "projection_hypercube",
    "projection_hyperplane",
    "projection_l1_ball",
    "projection_l1_sphere",
    "projection_l2_ball",
    "projection_l2_sphere",
    "projection_linf_ball",
    "projection_non_negative",
    "projection_polyhedron",
    "projection_simplex",
    "projection_sparse_simplex",
    "projection_transport",
]


def _sized(kind: Callable[..., Term]) -> Builder:
    return lambda x, size: kind(or_one(size))


def _from_tuple(kind: Callable[..., Term], *names: str) -> Builder:
    return lambda x, hyperparams: kind(*unpack(hyperparams, *names))


def _open_box(lower: PyTree, upper: PyTree) -> Term:
    def filled(bound: PyTree, far: float) -> PyTree:
        return jax.tree.map(lambda leaf: far if leaf is None else leaf, bound, is_leaf=lambda v: v is None)

    return terms.Box(filled(lower, -np.inf), filled(upper, np.inf))


_box = _from_tuple(_open_box, "lower", "upper")
_hypercube = _sized(lambda unit: terms.Box(0.0, unit))
_hyperplane = _from_tuple(terms.Hyperplane, "a", "b")
_halfspace = _from_tuple(terms.Halfspace, "a", "b")
_affine_set = _from_tuple(terms.AffineSet, "A", "b")
_box_section = _from_tuple(terms.BoxHyperplane, "alpha", "beta", "w", "c")


@stands_for(lambda x, hyperparams: terms.NonNegative())
def projection_non_negative(x: PyTree, hyperparams: Any = None) -> PyTree:
    """The projection on y ≥ 0."""
    return apply_term(terms.NonNegative(), x)


@stands_for(_box)
def projection_box(x: PyTree, hyperparams: Any) -> PyTree:
    """The projection on lower ≤ y ≤ upper, for `hyperparams = (lower, upper)`. None means no bound.

    Examples:
        >>> from jaxprox.compat import jaxopt
        >>> jaxopt.projection.projection_box(jnp.array([2.0, -1.0, 0.5]), (0.0, 1.0)).tolist()
        [1.0, 0.0, 0.5]
    """
    return apply_term(_box(x, hyperparams), x)


@stands_for(_hypercube)
def projection_hypercube(x: PyTree, unit: Any = 1.0) -> PyTree:
    """The projection on 0 ≤ y ≤ unit."""
    return apply_term(_hypercube(x, unit), x)


@stands_for(_sized(terms.Simplex))
def projection_simplex(x: PyTree, value: Scalar = 1.0) -> PyTree:
    """The projection on y ≥ 0, Σy = value."""
    return apply_term(terms.Simplex(or_one(value)), x)


@stands_for(lambda x, max_nz: SparseSimplex(1.0, max_nz, False))
def projection_sparse_simplex(
    x: PyTree, max_nz: int, use_approx_max_nz: bool = False, value: Scalar = 1.0
) -> PyTree:
    """The projection on y ≥ 0, Σy = value, with at most `max_nz` nonzeros."""
    return apply_term(SparseSimplex(or_one(value), max_nz, bool(use_approx_max_nz)), x)


@stands_for(_sized(L1Sphere))
def projection_l1_sphere(x: PyTree, value: Scalar = 1.0) -> PyTree:
    """The projection on ‖y‖₁ = value."""
    return apply_term(L1Sphere(or_one(value)), x)


@stands_for(_sized(terms.L1Ball))
def projection_l1_ball(x: PyTree, max_value: Scalar = 1.0) -> PyTree:
    """The projection on ‖y‖₁ ≤ max_value."""
    return apply_term(terms.L1Ball(or_one(max_value)), x)


@stands_for(_sized(L2Sphere))
def projection_l2_sphere(x: PyTree, value: Scalar = 1.0) -> PyTree:
    """The projection on ‖y‖₂ = value."""
    return apply_term(L2Sphere(or_one(value)), x)


@stands_for(_sized(terms.L2Ball))
def projection_l2_ball(x: PyTree, max_value: Scalar = 1.0) -> PyTree:
    """The projection on ‖y‖₂ ≤ max_value."""
    return apply_term(terms.L2Ball(or_one(max_value)), x)


@stands_for(_sized(terms.LInfBall))
def projection_linf_ball(x: PyTree, max_value: Any = 1.0) -> PyTree:
    """The projection on |yᵢ| ≤ max_value."""
    return apply_term(terms.LInfBall(or_one(max_value)), x)


@stands_for(_hyperplane)
def projection_hyperplane(x: PyTree, hyperparams: Any) -> PyTree:
    """The projection on ⟨a, y⟩ = b, for `hyperparams = (a, b)`."""
    return apply_term(_hyperplane(x, hyperparams), x)


@stands_for(_halfspace)
def projection_halfspace(x: PyTree, hyperparams: Any) -> PyTree:
    """The projection on ⟨a, y⟩ ≤ b, for `hyperparams = (a, b)`."""
    return apply_term(_halfspace(x, hyperparams), x)


@stands_for(_affine_set)
def projection_affine_set(x: PyTree, hyperparams: Any) -> PyTree:
    """The projection on Ay = b, for `hyperparams = (A, b)`."""
    return apply_term(_affine_set(x, hyperparams), x)


@stands_for(_box_section)
def projection_box_section(x: PyTree, hyperparams: Any, check_feasible: bool = False) -> PyTree:
    """The projection on alpha ≤ y ≤ beta, ⟨w, y⟩ = c, for `hyperparams = (alpha, beta, w, c)`.

    An empty set raises an error, or gives NaN if it is traced, whatever `check_feasible` says.
    """
    return apply_term(_box_section(x, hyperparams), x)
