"""JAXopt's projections that need a solve. Each is NaN if its solve fails, as for an empty set under `jit`."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxprox import linops, prox
from jaxprox.compat.apply import is_solved, nan_unless
from jaxprox.compat.jaxopt.native import unpack
from jaxprox.driver.solve import solve
from jaxprox.inputs.arrays import as_variable
from jaxprox.numerics import trees
from jaxprox.numerics.dtypes import is_traced
from jaxprox.results.status import Status


def _solved(f: Any, h: Any, x0: Array) -> tuple[Array, Array]:
    solution = solve(f, h, x0)
    return nan_unless(is_solved(solution), solution.x), solution.status


def _nearest(v: Array, constraints: Any) -> tuple[Array, Array]:
    return _solved(lambda y: jnp.sum((y - v) ** 2) / 2, constraints, jnp.zeros_like(v))


def _require_points(status: Array, message: str) -> None:
    status = lax.stop_gradient(status)
    if not is_traced(status) and status == Status.INFEASIBLE.value:
        raise ValueError(message)


@jax.jit
def _on_polyhedron(x: Array, constraints: list[Any]) -> tuple[Array, Array]:
    return _nearest(x, sum(constraints) or None)


def projection_polyhedron(x: Any, hyperparams: Any, check_feasible: bool = True) -> Array:
    """The projection on Ay = b, Gy ≤ h, for `hyperparams = (A, b, G, h)`. A or G may be None or empty.

    With `check_feasible`, an empty set raises an error outside `jit` and `vmap`.
    """
    A, b, G, h = unpack(hyperparams, "A", "b", "G", "h")
    given = [(A, b, b), (G, -jnp.inf, h)]
    constraints = [prox.LinearConstraint(*row) for row in given if row[0] is not None and jnp.size(row[2])]
    y, status = _on_polyhedron(as_variable(x, "x"), constraints)
    if check_feasible:
        _require_points(status, "The polyhedron is empty.")
    return y


def _read(sim_matrix: Any, marginals: Any) -> tuple[Array, Array, Array]:
    S = as_variable(sim_matrix, "sim_matrix")
    a, b = (as_variable(part, "marginals").astype(S.dtype) for part in unpack(marginals, "a", "b"))
    if S.ndim != 2 or a.shape + b.shape != S.shape:
        raise ValueError(
            f"`marginals` have the shapes {a.shape} and {b.shape}, but `sim_matrix` has {S.shape}. "
            "Pass the sum of each row, and then the sum of each column."
        )
    return S, a, b


def _balanced(a: Array, b: Array) -> tuple[Array, Array]:
    """b with just the total of a, and whether only rounding was between the two."""
    first, second = jnp.sum(a), jnp.sum(b)
    equal = jnp.abs(first - second) <= trees.epsilon(a) ** 0.5 * first
    return b * jnp.where(second > 0, first / second, 1), equal & jnp.all(a >= 0) & jnp.all(b >= 0)


@jax.jit
def _euclidean_plan(S: Array, a: Array, b: Array) -> tuple[Array, Array]:
    sums = linops.FromFunction(lambda P: jnp.concatenate([P.sum(axis=1), P.sum(axis=0)]), S.shape)
    totals = jnp.concatenate([a, b])
    return _nearest(S, prox.NonNegative() + prox.LinearConstraint(sums, totals, totals))


@jax.jit
def _entropic_plan(S: Array, a: Array, b: Array) -> tuple[Array, Array]:
    """By the semi-dual (Cuturi and Peyré, 2018), whose variable is a potential for each column."""

    def logits(potentials: Array) -> Array:
        return jnp.where(b[None] > 0, S + potentials[None], -jnp.inf)

    def semi_dual(potentials: Array) -> Array:
        pinned = jnp.sum(a) * (jnp.mean(potentials) ** 2 + jnp.mean(jnp.where(b > 0, 0, potentials**2))) / 2
        return (
            trees.inner(a, jax.nn.logsumexp(logits(potentials), axis=1)) - trees.inner(b, potentials) + pinned
        )

    potentials, status = _solved(semi_dual, None, jnp.zeros_like(b))
    return a[:, None] * jax.nn.softmax(logits(potentials), axis=1), status


def _plan(project: Any, sim_matrix: Any, marginals: Any) -> Array:
    S, a, b = _read(sim_matrix, marginals)
    b, possible = _balanced(a, b)
    plan, status = project(S, a, b)
    _require_points(
        jnp.where(possible, status, Status.INFEASIBLE.value),
        "No plan has these `marginals`. They must be zero or positive, and have the same total.",
    )
    return nan_unless(possible, plan)


def _ones(sim_matrix: Any) -> tuple[Array, ...]:
    return tuple(map(jnp.ones, as_variable(sim_matrix, "sim_matrix").shape))


def projection_transport(
    sim_matrix: Any, marginals: Any, make_solver: Any = None, use_semi_dual: bool = True
) -> Array:
    """The projection on the matrices P ≥ 0 whose rows sum to a and columns to b, for `marginals = (a, b)`.

    `make_solver` and `use_semi_dual` have no effect, here and in the three functions below.
    """
    return _plan(_euclidean_plan, sim_matrix, marginals)


def kl_projection_transport(
    sim_matrix: Any, marginals: Any, make_solver: Any = None, use_semi_dual: bool = True
) -> Array:
    """The matrix in that set that is nearest to exp(`sim_matrix`), by the Kullback-Leibler divergence."""
    return _plan(_entropic_plan, sim_matrix, marginals)


def projection_birkhoff(sim_matrix: Any, make_solver: Any = None, use_semi_dual: bool = True) -> Array:
    """The projection on the doubly stochastic matrices."""
    return projection_transport(sim_matrix, _ones(sim_matrix))


def kl_projection_birkhoff(sim_matrix: Any, make_solver: Any = None, use_semi_dual: bool = True) -> Array:
    """The doubly stochastic matrix nearest to exp(`sim_matrix`), by the Kullback-Leibler divergence."""
    return kl_projection_transport(sim_matrix, _ones(sim_matrix))
