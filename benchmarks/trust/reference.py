"""Independent float64 solutions, in NumPy and SciPy alone.

Every quadratic problem here reduces to SciPy's active-set method for nonnegative least squares. Each solution
comes with a lower bound on F* from weak duality, which holds however the solution was found.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.optimize import nnls

from benchmarks.trust.families import FAMILIES, GAUSSIAN, Family
from benchmarks.trust.problems import REGRESSIONS, Data

NEWTON_STEPS = 100
HALVINGS = 40
NEWTON_GAP = 1e-10
"""Newton's method stops one step after a duality gap of this share of its decrease, or one of rounding."""
ROUNDING = 1e-14
"""A generous bound on the relative rounding error of a short sum in float64."""
LEAST_CURVATURE = 1e-12
"""The floor on a sample's curvature, relative to the largest. It keeps Newton's working response finite."""


class Reference(NamedTuple):
    """A minimiser, a lower bound on F*, and F itself, which is infinite outside its domain."""

    x: np.ndarray
    bound: float
    objective: Callable[[np.ndarray], float]


def objective(kind: str, data: Data, x: np.ndarray) -> float:
    """F(x), leaving out any constraint. A point is first divided by its total, if that should be 1."""
    w, intercept = (x[:-1], x[-1]) if kind in REGRESSIONS else (x / x.sum() if kind == "simplex" else x, 0.0)
    with np.errstate(over="ignore", invalid="ignore"):
        loss = FAMILIES[kind].value(data.A @ w + intercept, data.y).mean()
        return float(data.scale * loss + data.weight * np.abs(w).sum())


def minimise(kind: str, data: Data) -> Reference:
    """The solution of a problem with no split terms."""
    factor = data.scale / len(data.y)  # the functions below take the loss as a plain sum
    if kind in REGRESSIONS:
        x, bound = _regression(FAMILIES[kind], data.A, data.y, data.weight / factor)
    else:
        x, bound = (_nonnegative if kind == "nonnegative" else _simplex)(data.A, data.y)
    return Reference(x, factor * bound, functools.partial(objective, kind, data))


def is_unique(kind: str, data: Data, x: np.ndarray) -> bool:
    """Whether the minimiser x is the only one.

    With columns in general position, that fails only if x fits the targets exactly.
    """
    exact = np.linalg.norm(data.A @ x[: data.A.shape[1]] - data.y) <= ROUNDING**0.75 * np.linalg.norm(data.y)
    return kind in REGRESSIONS or not exact


def _nnls(A: np.ndarray, b: np.ndarray) -> np.ndarray:
    """The x ≥ 0 that minimises ‖Ax − b‖, found with unit columns."""
    norms = np.linalg.norm(A, axis=0)
    return nnls(A / norms, b, maxiter=100 * A.shape[1])[0] / norms


def _nonnegative(A: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, float]:
    """Any u with Aᵀu ≥ 0 gives the bound −Σφ*(u). The residual is one, once moved clear of rounding."""
    size = np.linalg.norm(y)
    x = size * _nnls(A, y / size)
    residual = A @ x - y
    unit = A / np.linalg.norm(A, axis=0)
    active = unit[:, x > 0].T
    shortfall = ROUNDING * np.linalg.norm(residual) - active @ residual
    u = residual + np.linalg.lstsq(active, shortfall)[0]
    bound = -GAUSSIAN.conjugate(u, y).sum() if np.all(unit.T @ u >= 0) else 0.0
    return x, max(bound, 0.0)


def _simplex(A: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, float]:
    """On the simplex Ax − y = Cx, and the v ≥ 0 that minimises ‖Cv‖² + (Σv − 1)² is a multiple of x.

    The bound is the least value of the tangent plane over the vertices.
    """
    C = A - y[:, None]
    stacked = np.vstack([C / np.linalg.norm(C, axis=0).min(), np.ones(C.shape[1])])
    v = _nnls(stacked, np.append(np.zeros(len(y)), 1.0))
    x = v / v.sum()
    residual = C @ x
    return x, max((C.T @ residual).min() - residual @ residual / 2, 0.0)


def _lasso(A: np.ndarray, b: np.ndarray, weight: float) -> np.ndarray:
    """The minimiser of ½‖Aw − b‖² + weight·‖w‖₁.

    The dual asks for the shortest vector that meets |Aᵀ(b − r)| ≤ weight. Such a least-distance problem is
    one of nonnegative least squares, whose solution is a multiple of the positive and negative parts of w.
    """
    size = np.linalg.norm(b)
    signed = np.hstack([A, -A])
    violations = (signed.T @ b - weight) / size
    v = _nnls(np.vstack([signed, violations]), np.append(np.zeros(len(b)), 1.0))
    positive, negative = np.split(size * v / (1 - violations @ v), 2)
    return positive - negative


def _newton_point(
    A: np.ndarray, z: np.ndarray, slope: np.ndarray, curvature: np.ndarray, weight: float
) -> np.ndarray:
    """The minimiser of the loss's quadratic model at z, plus the penalty. Centring removes the intercept."""
    curvature = np.maximum(curvature, LEAST_CURVATURE * curvature.max())
    response = z - slope / curvature
    shares, root = curvature / curvature.sum(), np.sqrt(curvature)
    means, level = shares @ A, shares @ response
    w = _lasso(root[:, None] * (A - means), root * (response - level), weight)
    return np.append(w, level - means @ w)


def _regression_bound(family: Family, A: np.ndarray, y: np.ndarray, z: np.ndarray, weight: float) -> float:
    """Any u with Σu = 0 and |Aᵀu| ≤ weight gives the bound −Σφ*(u). The slopes at z are moved to be one."""
    slope, curvature = family.slope(z, y), family.curvature(z)
    u = slope - curvature * (slope.sum() / curvature.sum())
    u *= weight / max(weight, np.abs(A.T @ u).max())
    return -family.conjugate(u, y).sum()


def _regression(family: Family, A: np.ndarray, y: np.ndarray, weight: float) -> tuple[np.ndarray, float]:
    """The proximal Newton method on centred columns, from the best model with only an intercept."""
    means = A.mean(axis=0)
    A = A - means

    def evaluate(x: np.ndarray) -> tuple[np.ndarray, float]:
        z = A @ x[:-1] + x[-1]
        with np.errstate(over="ignore"):
            return z, family.value(z, y).sum() + weight * np.abs(x[:-1]).sum()

    x = np.append(np.zeros(A.shape[1]), family.link(y.mean()))
    z, value = evaluate(x)
    first, bound, close = value, -np.inf, False
    for _ in range(NEWTON_STEPS):
        rounding = ROUNDING * np.abs(family.value(z, y)).sum()
        direction = _newton_point(A, z, family.slope(z, y), family.curvature(z), weight) - x
        previous = value
        for _ in range(HALVINGS):
            z, value = evaluate(x + direction)
            if value <= previous + rounding:
                break
            direction /= 2
        x = x + direction
        bound = max(bound, _regression_bound(family, A, y, z, weight))
        if close:
            break
        close = value - bound <= NEWTON_GAP * (first - value) or previous - value <= rounding
    return np.append(x[:-1], x[-1] - means @ x[:-1]), bound
