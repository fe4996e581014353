"""The reference for problems with terms that must be split off: Clarabel, through CVXPY."""

import functools
import warnings
from typing import Any

import cvxpy as cp
import numpy as np

from benchmarks.trust.problems import NONNEGATIVE, TAU, WITH_INTERCEPT, WITH_ROWS, Data
from benchmarks.trust.reference import Reference

_TIGHT = {"tol_gap_abs": 1e-10, "tol_gap_rel": 1e-10, "tol_feas": 1e-10}


def _costs(data: Data) -> Any:
    return -data.scale * (data.A**2).sum(axis=0) ** 0.5


def cost(kind: str, data: Data, x: Any) -> Any:
    """F without its constraints, as an expression of CVXPY. An intercept is the last entry of x."""
    A, y, scale, weight = data[:4]
    if kind == "quantile":
        residual = y - A @ x[:-1] - x[-1]
        return scale / len(y) * cp.sum(cp.maximum(TAU * residual, (TAU - 1) * residual)) + weight * cp.norm1(
            x[:-1]
        )
    if kind == "svm":
        margins = cp.multiply(2 * y - 1, A @ x[:-1] + x[-1])
        return scale / len(y) * cp.sum(cp.pos(1 - margins)) + weight / 2 * cp.sum_squares(x[:-1])
    squares = scale / len(y) / 2 * cp.sum_squares(A @ x - y)
    return {
        "square_root": scale * cp.norm(A @ x - y) + weight * cp.norm1(x),
        "fused": squares + weight * cp.norm1(cp.diff(x)),
        "polyhedron": squares,
        "pursuit": scale * cp.norm1(x),
        "linear": _costs(data) @ x,
    }[kind]


def violations(data: Data, x: np.ndarray) -> np.ndarray:
    """By how much x misses each row."""
    rows = data.G @ x[: data.G.shape[1]]
    return np.maximum(np.maximum(data.lower - rows, rows - data.upper), 0)


def minimise(kind: str, data: Data, tilt: np.ndarray | None = None) -> Reference:
    """The solution. Clarabel gets data of unit size. The bound is −∞ unless it vouches for its result.

    In the objective, a violated row costs twice its multiplier, so that it cannot lower F. `tilt` adds a
    linear term, in the variables of unit size.
    """
    size = 1.0 if kind == "svm" else np.linalg.norm(data.y)
    units = size / np.linalg.norm(data.A, axis=0)
    units = np.append(units, size) if kind in WITH_INTERCEPT else units
    scaled = data._replace(y=data.y / size, weight=data.weight / (size if kind == "fused" else 1))
    v, rows = cp.Variable(len(units)), np.linalg.norm(data.G * units[: data.G.shape[1]], axis=1)
    x = cp.multiply(units / size, v)  # x/size solves the problem whose y and bounds are so scaled
    constraints = []
    if kind in WITH_ROWS:
        misses, equal = (data.G * units / rows[:, None]) @ v - data.upper / rows, data.lower == data.upper
        constraints = [misses[equal] == 0] * bool(equal.any()) + [misses[~equal] <= 0] * bool((~equal).any())
    unit = max(
        abs(cost(kind, scaled, cp.Constant(start)).value) for start in (0 * units, units / size / len(units))
    )
    goal = cost(kind, scaled, x) / unit + (0 if tilt is None else tilt @ v)
    problem = cp.Problem(cp.Minimize(goal), constraints + [v >= 0] * (kind in NONNEGATIVE))
    with warnings.catch_warnings(action="ignore"):
        problem.solve(cp.CLARABEL, **_TIGHT)
    duals = np.concatenate([np.zeros(0), *(c.dual_value for c in constraints)])
    fines = 2 * np.abs(duals) * unit * size ** (2 if kind == "polyhedron" else 1) / rows
    best, objective = units * v.value, functools.partial(_fined, kind, data, fines)
    return Reference(best, objective(best) if problem.status == cp.OPTIMAL else -np.inf, objective)


def _fined(kind: str, data: Data, fines: np.ndarray, x: np.ndarray) -> float:
    return float(cost(kind, data, cp.Constant(x)).value + fines @ violations(data, x))
