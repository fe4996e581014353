"""Races on batches of small quadratic programmes: a controller, a safety filter and a layer."""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import clarabel
import jax
import jax.numpy as jnp
import numpy as np
import qpax
import scipy.linalg
import scipy.sparse

import jaxprox
from benchmarks.speed.report import table
from benchmarks.speed.setting import Setting
from benchmarks.speed.timing import Timing, alternated, clock, least_time, measure
from jaxprox import losses, prox

_MOST_ITERATIONS = 30  # qpax's default
_TOLERANCES = (1e-2, 1e-3, 1e-4, 1e-5)  # of qpax, and of the smoothing of its derivative
_ACCURACY, _GRADIENT_ERROR = 1e-4, 0.02


class Batch(NamedTuple):
    """min ½xᵀQx + cᵀx with lower ≤ Gx ≤ upper and |x| ≤ bound. A further axis is that of the lanes."""

    Q: Any
    c: Any
    G: Any
    lower: Any
    upper: Any
    bound: Any

    @property
    def axes(self) -> "Batch":
        """Those for `vmap`."""
        ranks = 2, 1, 2, 1, 1, 0
        return Batch(*(0 if np.ndim(part) > rank else None for part, rank in zip(self, ranks, strict=True)))

    def one_sided(self, xp: Any = jnp) -> tuple[Any, Any]:
        """The constraints of one lane as Gx ≤ h."""
        rows = [(self.G, self.upper)] + ([] if self.lower is None else [(-self.G, -self.lower)])
        if self.bound is not None:
            identity = xp.eye(len(self.c), dtype=self.c.dtype)
            rows += [(side * identity, self.bound + 0 * self.c) for side in (1, -1)]
        return xp.concatenate([row[0] for row in rows]), xp.concatenate([row[1] for row in rows])

    def lane(self, index: int) -> "Batch":
        """One problem, in float64."""
        parts = (part if axis is None else part[index] for part, axis in zip(self, self.axes, strict=True))
        return jax.tree.map(np.float64, Batch(*parts))


def cart_and_pole(count: int) -> Batch:
    """The 20 forces that balance a pole on a cart, with limits on its position, speed and angle."""
    rates = np.zeros((5, 5))
    rates[[0, 2, 1, 3, 1, 3], [1, 3, 2, 2, 4, 4]] = 1, 1, -0.98, 21.56, 1, -2
    A, B = np.split(scipy.linalg.expm(0.05 * rates)[:4], [4], axis=1)
    power, steps = np.linalg.matrix_power, range(20)
    states = np.random.default_rng(0).uniform(-1, 1, (count, 4)) * [1.2, 0.3, 0.08, 0.3]
    drift = states @ np.vstack([power(A, k + 1) for k in steps]).T
    G = np.block([[power(A, i - j) @ B if j <= i else 0 * B for j in steps] for i in steps])
    costs, limited, limits = np.tile([10, 1, 100, 1], 20), np.arange(80) % 4 < 3, np.tile([2, 0.8, 0.15], 20)
    Q, c = 2 * (G.T * costs) @ G + 0.2 * np.eye(20), 2 * (costs * drift) @ G
    return Batch(Q, c, G[limited], -limits - drift[:, limited], limits - drift[:, limited], np.float64(8))


def barrier(count: int) -> Batch:
    """The velocity in four dimensions that is nearest to a wish, and keeps clear of three balls."""
    rng = np.random.default_rng(0)
    away = 1.5 * rng.normal(size=(2 * count, 1, 4)) - 2 * rng.normal(size=(3, 4))
    away = away[np.linalg.norm(away, axis=2).min(axis=1) > 0.8][:count]
    room = 0.3 * (np.sum(away**2, axis=2) - 0.8**2)
    return Batch(np.eye(4), rng.normal(size=(count, 4)), -2 * away, None, room, np.float64(1))


def layer(count: int) -> Batch:
    """Programmes with 50 variables and 50 inequalities, which share no data."""
    rng = np.random.default_rng(0)
    roots, G = rng.normal(size=(2, count, 50, 50))
    Q = roots @ roots.mT / 50 + np.eye(50) / 10
    return Batch(Q, rng.normal(size=(count, 50)), G, None, rng.random((count, 50)), None)


def _exact(lane: Batch) -> tuple[np.ndarray, np.ndarray, float]:
    """x by Clarabel, the gradient of ½‖x‖² in c from its active rows, and the largest multiplier."""
    options, (G, h) = clarabel.DefaultSettings(), lane.one_sided(np)
    options.verbose, options.tol_gap_abs, options.tol_gap_rel = False, 1e-12, 1e-12
    given = scipy.sparse.triu(lane.Q, format="csc"), lane.c, scipy.sparse.csc_array(G), h
    found = clarabel.DefaultSolver(*given, [clarabel.NonnegativeConeT(len(h))], options).solve()
    x, rows = np.array(found.x), G[np.array(found.z) > np.array(found.s)]
    system = np.block([[lane.Q, rows.T], [rows, np.zeros((len(rows), len(rows)))]])
    return x, -np.linalg.lstsq(system, np.pad(x, (0, len(rows))))[0][: len(x)], max(found.z)


def _ours(lane: Batch, tolerance: Any = None) -> Any:
    h: Any = prox.LinearConstraint(lane.G, -np.inf if lane.lower is None else lane.lower, lane.upper)
    h = h if lane.bound is None else h + prox.Box(-lane.bound, lane.bound)
    return jaxprox.solve(losses.Quadratic(lane.Q, lane.c), h, rtol=tolerance).x


def _qpax(backend: str, penalty: float | None, lane: Batch, tolerance: Any, iterations: Any) -> Any:
    G, h = lane.one_sided()
    options = {"backend": backend, "solver_tol": tolerance, "target_kappa": tolerance, "max_iter": iterations}
    if penalty is None:
        return qpax.solve_qp_primal(lane.Q, lane.c, G[:0], h[:0], G, h, **options)
    return qpax.solve_qp_elastic_primal(lane.Q, lane.c, G, h, penalty, **options)


def _timed(call: Callable[[], Any], reached: bool) -> Timing:
    return Timing(least_time(call), 0, reached, call if reached else None)


def _first_call(call: Callable[[], Any]) -> float:
    return clock(call)[1] - clock(call)[1]


def _with_fewest_iterations(run: Callable[..., Any], error: Callable[[Any], float]) -> Timing:
    """qpax with the fewest iterations that reach the accuracy at some tolerance."""
    first = _first_call(partial(run, _TOLERANCES[0], _MOST_ITERATIONS))
    settings = ((tolerance, count) for count in range(1, _MOST_ITERATIONS + 1) for tolerance in _TOLERANCES)
    best = next((own for own in settings if error(run(*own)) <= 1), None)
    timing = _timed(partial(run, *(best or (_TOLERANCES[-1], _MOST_ITERATIONS))), best is not None)
    return dataclasses.replace(timing, first=first)


def _race(setting: Setting, batch: Batch, distance: float | None) -> list[Timing]:
    """Ours, qpax's and its elastic solver's. x must be right to `distance`, or else the gradient is timed."""
    batch = jax.tree.map(lambda part: part.astype(setting.dtype), batch)
    lanes = [batch.lane(index) for index in range(len(batch.c))]
    best, slopes, multipliers = map(np.array, zip(*map(_exact, lanes), strict=True))

    def error(result: Any) -> float:
        """The worst lane's error over the one allowed. A layer is judged by F, its rows and its gradient."""
        if distance is not None:
            return float(np.max(np.abs(result - best))) / distance
        xs, (Q, c, G, _, upper, _) = np.asarray(result[1], np.float64), batch
        values = [np.sum(x * (np.matvec(Q, x) / 2 + c), axis=1) for x in (xs, best)]
        violation = np.max((np.matvec(G, xs) - upper) / np.matvec(np.abs(G), np.abs(xs)))
        miss = np.linalg.norm(result[0].c - slopes) / np.linalg.norm(slopes) / _GRADIENT_ERROR
        return float(
            np.max([np.abs(values[0] / values[1] - 1).max() / _ACCURACY, violation / _ACCURACY, miss])
        )

    def compiled(solver: Callable[..., Any]) -> Callable[..., Any]:
        def solutions(given: Batch, *options: Any) -> Any:
            return jax.vmap(lambda lane: solver(lane, *options), (batch.axes,))(given)

        def loss(*arguments: Any) -> Any:
            xs = solutions(*arguments)
            return jnp.sum(xs**2) / 2, xs

        run = jax.grad(loss, has_aux=True) if distance is None else solutions
        return partial(jax.jit(run), jax.device_put(batch))

    def peer(penalty: float | None) -> Timing:
        runs = (compiled(partial(_qpax, backend, penalty)) for backend in "ei")
        timings = [_with_fewest_iterations(run, error) for run in runs]
        return min(timings, key=lambda timing: (not timing.reached, timing.warm))

    ours = compiled(_ours)
    first = _first_call(ours)
    # A derivative is always taken at a solution to the default tolerance.
    own = (
        _timed(ours, error(ours()) <= 1)
        if distance is None
        else measure(ours, lambda x: error(x) * distance, distance)
    )
    return alternated(dataclasses.replace(own, first=first), peer(None), peer(2 * float(multipliers.max())))


def small_programmes(setting: Setting) -> str:
    """The table of warm times and first calls."""
    cases = {
        "Cart and pole, 256 states": (cart_and_pole(256), 0.005),
        "Barrier, 1,024 states": (barrier(1024), 0.001),
        "Layer, 128 problems, with the gradient": (layer(128), None),
    }
    rows = []
    for name, case in cases.items():
        ours, *peers = _race(setting, *case)
        ratio = f"{min(peer.warm for peer in peers if peer.reached or not peers[0].reached) / ours.warm:.2g}"
        firsts = (f"{timing.first:.1f}" for timing in (ours, peers[0]))
        rows.append([name, ours, *peers, ratio if ours.reached else "missed", *firsts])
    header = ["Problem", "jaxprox, ms", "qpax", "qpax, elastic", "Ratio", "First call, s", "qpax's"]
    return table(header, rows)
