"""The problems with terms that must be split off. Their reference is Clarabel, through CVXPY."""

import functools
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np

import jaxprox
from benchmarks.trust.problems import Configuration, configuration, generate
from benchmarks.trust.verdict import LEAST_DECREASE, WRONG_ABOVE, Verdict
from jaxprox import losses, prox

_TAU = 0.75
_ROW_DECADES = 3
_TIGHT = {"tol_gap_abs": 1e-10, "tol_gap_rel": 1e-10, "tol_feas": 1e-10}


class Data(NamedTuple):
    """A table, a target, the scale of F and a weight, and the constraints lower ≤ Gx ≤ upper."""

    A: Any
    y: Any
    scale: Any
    weight: Any
    G: Any
    lower: Any
    upper: Any


def data_of(seed: int, index: int) -> Data:
    """The numbers of a problem, which hold exactly in its dtype. Each row of G has units of its own."""
    (_, kind, _, dtype), base = configuration(index), generate(seed, index)
    A, y, rng = base.A, base.y, np.random.default_rng([seed, index, 1])
    units, count = np.linalg.norm(A, axis=0), A.shape[1] // 2
    G = rng.normal(size=(count, A.shape[1])) if kind != "linear" else rng.random((count, A.shape[1]))
    G = G * units * 10 ** rng.uniform(-_ROW_DECADES, _ROW_DECADES, (count, 1))
    inside = rng.random(A.shape[1]) * np.linalg.norm(y) / units / A.shape[1]
    upper = G @ inside
    lower = (
        upper if kind == "pursuit" else np.where((np.arange(count) == 0) & (kind != "linear"), upper, -np.inf)
    )
    slopes = {"quantile": np.abs(A - A.mean(axis=0)).mean(axis=0) / 4, "svm": 1.0, "square_root": units}
    top = np.max(slopes.get(kind, np.abs(y @ A) / len(y)))
    numbers = A, y, base.scale, base.scale * base.traits["weight_fraction"] * top, G, lower, upper
    return Data(*(np.asarray(part, dtype).astype(np.float64) for part in numbers))


def _costs(data: Data) -> Any:
    return -data.scale * (data.A**2).sum(axis=0) ** 0.5


def _ours(kind: str, data: Data) -> tuple[Any, Any, Any]:
    A, y, scale, weight, *rows = data
    constraints, x0 = prox.LinearConstraint(*rows), jnp.zeros_like(A[0])

    def squares(x: Any) -> Any:
        return scale * jnp.mean((A @ x - y) ** 2) / 2

    problems: dict[str, Callable[[], tuple[Any, Any, Any]]] = {
        "quantile": lambda: (
            scale / len(y) * losses.Quantile(A, y, _TAU, intercept=True),
            prox.L1(weight),
            None,
        ),
        "svm": lambda: (scale / len(y) * losses.Hinge(A, y, intercept=True), prox.SquaredL2(weight), None),
        "square_root": lambda: (
            None,
            prox.Composed(prox.Translated(prox.L2(scale), y), A) + prox.L1(weight),
            x0,
        ),
        "fused": lambda: (squares, prox.TV(weight) + prox.NonNegative(), x0),
        "polyhedron": lambda: (squares, constraints + prox.NonNegative(), x0),
        "pursuit": lambda: (None, prox.L1(scale) + constraints, x0),
        "linear": lambda: (lambda x: _costs(data) @ x, constraints + prox.NonNegative(), x0),
    }
    return problems[kind]()


def cost(kind: str, data: Data, x: Any) -> Any:
    """F without its constraints, as an expression of CVXPY. An intercept is the last entry of x."""
    A, y, scale, weight = data[:4]
    if kind == "quantile":
        residual = y - A @ x[:-1] - x[-1]
        return scale / len(y) * cp.sum(
            cp.maximum(_TAU * residual, (_TAU - 1) * residual)
        ) + weight * cp.norm1(x[:-1])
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


def _violations(data: Data, x: np.ndarray) -> np.ndarray:
    return np.maximum(np.maximum(data.lower - data.G @ x, data.G @ x - data.upper), 0)


def reference(kind: str, data: Data) -> tuple[np.ndarray, np.ndarray, bool]:
    """A minimiser, the multipliers of G, and whether Clarabel vouches for them. It gets data of unit size."""
    size = 1.0 if kind == "svm" else np.linalg.norm(data.y)
    units = size / np.linalg.norm(data.A, axis=0)
    units = np.append(units, size) if kind in ("quantile", "svm") else units
    scaled = data._replace(y=data.y / size, weight=data.weight / (size if kind == "fused" else 1))
    v, rows = cp.Variable(len(units)), np.linalg.norm(data.G * units[: data.G.shape[1]], axis=1)
    x, constraints = (
        cp.multiply(units / size, v),
        [],
    )  # x/size solves the problem whose y and bounds are so scaled
    if kind in ("polyhedron", "pursuit", "linear"):
        misses, equal = (data.G * units / rows[:, None]) @ v - data.upper / rows, data.lower == data.upper
        constraints = [misses[equal] == 0] * bool(equal.any()) + [misses[~equal] <= 0] * bool((~equal).any())
    bounds = [v >= 0] if kind in ("fused", "polyhedron", "linear") else []
    unit = max(
        abs(cost(kind, scaled, cp.Constant(start)).value) for start in (0 * units, units / size / len(units))
    )
    problem = cp.Problem(cp.Minimize(cost(kind, scaled, x) / unit), constraints + bounds)
    with warnings.catch_warnings(action="ignore"):
        problem.solve(cp.CLARABEL, **_TIGHT)
    duals = np.concatenate([c.dual_value for c in constraints]) if constraints else np.zeros(len(rows))
    degree = 2 if kind in ("fused", "polyhedron") else 1
    return units * v.value, duals * unit * size**degree / rows, problem.status == cp.OPTIMAL


def judge(index: int, data: Data, x: np.ndarray, status: str, steps: int) -> Verdict:
    """The verdict on x. A violated constraint costs twice its multiplier, so that it cannot lower F."""
    kind = configuration(index).kind
    best, duals, certified = reference(kind, data)
    constrained, signed = (
        kind in ("polyhedron", "pursuit", "linear"),
        kind in ("fused", "polyhedron", "linear"),
    )

    def value(x: np.ndarray) -> float:
        fines = 2 * np.abs(duals) @ _violations(data, x) if constrained else 0
        return float(cost(kind, data, cp.Constant(x)).value + fines)

    start, least = value(0 * best), value(best)
    decrease = max(start - least, LEAST_DECREASE * abs(start))
    sound = np.isfinite(x).all() and not (signed and x.min() < 0)
    if sound and constrained:
        sound = np.all(_violations(data, x) <= WRONG_ABOVE * (np.abs(data.G) @ np.abs(x)))
    excess = (value(x) - least) / decrease if sound else np.inf
    return Verdict(index, status, steps, float(excess), certified, start - least < decrease)


@functools.partial(jax.jit, static_argnums=(0, 1))
def _solve(kind: str, options: tuple[Any, ...], data: Data) -> tuple[Any, Any, Any]:
    sol = jaxprox.solve(*_ours(kind, data), **dict(options))
    return jnp.hstack(jax.tree.leaves(sol.x)), sol.status, sol.num_steps


def verdict(seed: int, index: int, group: Configuration, options: dict[str, Any]) -> Verdict:
    """Solves a problem, and judges the answer."""
    data = data_of(seed, index)
    with jax.enable_x64(group.dtype == "float64"):
        given = Data(*(np.asarray(part, group.dtype) for part in data))
        x, status, steps = map(np.asarray, _solve(group.kind, tuple(options.items()), given))
    return judge(index, data, x.astype(np.float64), jaxprox.Status(int(status)).name, int(steps))
