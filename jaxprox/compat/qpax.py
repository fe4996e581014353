"""The functions of qpax 0.1.4, on Newton's method.

They take qpax's arguments and give its results, with these differences.

- The derivative is that of the exact solution, in both modes and to any order. qpax differentiates a
  smoothed problem, so its derivative is never quite zero, and approaches ours as `target_kappa` goes to zero.
  Ours is NaN if x is not unique. To train through a linear programme, add a small multiple of I to Q.
- The accuracy is that of `jaxprox.solve`. A `solver_tol` below its default `rtol` takes that one's place,
  and a larger one has no effect.
- Each of the `max_iter` iterations allows ten Newton steps. The count that is returned is of those steps.
- The functions that return x alone give NaN if the programme was not solved. If only rounding kept it from
  converging, they give the last x, which is not certified.
- `backend`, `linear_solver`, `sigma`, `target_kappa` and `verbose` have no effect.
"""

import enum
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxprox import losses, prox
from jaxprox.compat.apply import is_solved, nan_unless
from jaxprox.compat.programmes import solve_programme
from jaxprox.inputs.arrays import as_array
from jaxprox.numerics.dtypes import Scalar, full_precision, precision_of
from jaxprox.problem.problem import Problem
from jaxprox.results.solution import Solution
from jaxprox.results.status import Status

__all__ = ["LinearSolver", "solve_qp", "solve_qp_elastic", "solve_qp_elastic_primal", "solve_qp_primal"]


class LinearSolver(enum.Enum):
    """qpax's choice of a factorisation, which has no effect here."""

    CHOLESKY = "cholesky"
    QR = "qr"


def _rows(matrix: Any, bounds: Any, names: str, q: Array) -> tuple[Array, Array]:
    """A block of constraints as arrays. One without bounds may have an empty matrix of any shape."""
    matrix, bounds = (jnp.asarray(own) for own in (matrix, bounds))
    if bounds.size == 0 == matrix.size:
        return jnp.zeros((0, q.size), q.dtype), jnp.zeros(0, q.dtype)
    if matrix.shape != (bounds.size, q.size) or bounds.ndim != 1:
        raise ValueError(
            f"`{names[0]}` has shape {matrix.shape} and `{names[1]}` has {bounds.shape}. For {q.size} "
            f"variables and m rows they need the shapes (m, {q.size}) and (m,)."
        )
    return matrix.astype(q.dtype), bounds.astype(q.dtype)


@full_precision()
def _solved(
    data: tuple[Any, ...], penalty: Any, backend: str, tol: Scalar, iterations: int
) -> tuple[Solution, Array, Array, Array]:
    """The solution, h − Gx, and the multipliers of the inequalities and of the equations."""
    if backend not in ("e", "i"):
        raise ValueError(f'`backend` must be "e" or "i"; got {backend!r}.')
    Q, q, A, b, G, h = data
    Q, q = as_array(Q, "Q"), as_array(q, "q")
    q = jnp.asarray(q, precision_of(Q, q))
    (A, b), (G, h) = _rows(A, b, "Ab", q), _rows(G, h, "Gh", q)
    lower, upper = jnp.concatenate([b, jnp.full_like(h, -jnp.inf)]), jnp.concatenate([b, h])
    rows = prox.LinearConstraint(jnp.concatenate([A, G]), lower, upper, penalty)
    problem = Problem(losses.Quadratic(Q, q), rows)
    solution = solve_programme(problem, jnp.zeros_like(q), "newton", tol, iterations)
    y, z = jnp.split(solution.dual[0], [b.size])
    return solution, h - G @ solution.x, z, y


def _ending(solution: Solution) -> tuple[Array, Array]:
    return solution.converged.astype(jnp.int32), solution.num_steps


def solve_qp(
    Q: Any,
    q: Any,
    A: Any,
    b: Any,
    G: Any,
    h: Any,
    *,
    backend: str = "e",
    solver_tol: Scalar = 1e-5,
    max_iter: int = 30,
    linear_solver: Any = None,
    return_bad_step: bool = False,
    sigma: float = 0.125,
    verbose: bool = False,
) -> tuple[Array, ...]:
    """Minimises ½xᵀQx + qᵀx subject to Ax = b and Gx ≤ h.

    Returns:
        The tuple (x, s, z, y, converged, iterations). Here s = h − Gx, z and y are the multipliers of the
        inequalities and of the equations, and `converged` is 0 or 1. With `return_bad_step`, a last entry
        says whether a number was not finite.

    Examples:
        >>> from jaxprox.compat import qpax
        >>> x, s, z, y, converged, _ = qpax.solve_qp(np.eye(2), [0.0, 0.0], [[1, 1]], [1], [[1, 0]], [0.25])
        >>> print(np.asarray(x).round(3), np.asarray(z).round(3), converged)
        [0.25 0.75] [0.5] 1
    """
    solution, slack, z, y = _solved((Q, q, A, b, G, h), np.inf, backend, solver_tol, max_iter)
    bad_step = (solution.status == Status.NON_FINITE.value,) if return_bad_step else ()
    return solution.x, jnp.where(z > 0, 0, jnp.maximum(slack, 0)), z, y, *_ending(solution), *bad_step


def solve_qp_primal(
    Q: Any,
    q: Any,
    A: Any,
    b: Any,
    G: Any,
    h: Any,
    *,
    backend: str = "e",
    solver_tol: Scalar = 1e-5,
    target_kappa: Scalar = 1e-3,
    max_iter: int = 30,
) -> Array:
    """The x of `solve_qp`, or NaN if the programme was not solved."""
    solution = _solved((Q, q, A, b, G, h), np.inf, backend, solver_tol, max_iter)[0]
    return nan_unless(is_solved(solution), solution.x)


def solve_qp_elastic(
    Q: Any,
    q: Any,
    G: Any,
    h: Any,
    penalty: Any,
    *,
    backend: str = "e",
    solver_tol: Scalar = 1e-3,
    max_iter: int = 30,
    verbose: bool = False,
) -> tuple[Array, ...]:
    """Minimises ½xᵀQx + qᵀx + penalty·Σt subject to Gx ≤ h + t and t ≥ 0.

    Returns:
        The tuple (x, t, s1, s2, z1, z2, converged, iterations). The slack s1 = t and the multiplier z1
        belong to t ≥ 0. The slack s2 = h + t − Gx and the multiplier z2 belong to the rows.
    """
    solution, slack, z, _ = _solved((Q, q, (), (), G, h), penalty, backend, solver_tol, max_iter)
    t, spare = jnp.maximum(-slack, 0), jnp.where(z > 0, 0, jnp.maximum(slack, 0))
    return solution.x, t, t, spare, jnp.asarray(penalty, z.dtype) - z, z, *_ending(solution)


def solve_qp_elastic_primal(
    Q: Any,
    q: Any,
    G: Any,
    h: Any,
    penalty: Any,
    *,
    backend: str = "e",
    solver_tol: Scalar = 1e-5,
    target_kappa: Scalar = 1e-3,
    max_iter: int = 30,
) -> Array:
    """The x of `solve_qp_elastic`, or NaN if the programme was not solved."""
    solution = _solved((Q, q, (), (), G, h), penalty, backend, solver_tol, max_iter)[0]
    return nan_unless(is_solved(solution), solution.x)
