"""The experiments of Sujanani and Monteiro's section 4, and one for A-REG, which has none there."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from benchmarks.experiments import inputs, reference
from benchmarks.experiments.experiment import Entry, Instance, Settings
from jaxprox import Problem, losses, methods, prox
from jaxprox.extend import Oracle, Step

# The counts of Table 5 for C = 1, 5 and 10, in the order of `_entries`. The paper's name for air05 is aa4.
_TABLE_5 = {
    "aa03": [(226, 636, 706, 4598, 4888), (722, 1198, 1322, 8482, 8482), (472, 1239, 1352, 9654, 13132)],
    "air05": [(348, 735, 833, 1461, 1522), (432, 1605, 1589, 6898, 6898), (735, 2203, 2289, 8503, 10377)],
    "air02": [
        (370, 3380, 3482, 3570, 5223),
        (3410, 21579, 28156, 124619, 125979),
        (5078, 1353, 1551, 131588, 129536),
    ],
    "air04": [(339, 980, 1150, 3139, 5233), (342, 977, 1163, 5085, 5575), (903, 1342, 1257, 9270, 10956)],
}
_SEED, _SLACK = 777, 1e-6  # of the authors' program, github.com/asujanani6/RPF-FISTA


class _SlackOracle(Oracle):
    """An oracle for least squares, whose search lets f exceed its bound by the slack."""

    def search(
        self, trial: Callable[..., Any], *, decrease: Any = None, bound: Any = None, test: Any = None
    ) -> Step:
        def passes(at: Any, step: Step) -> Any:
            change = step.point.image - at.y.image
            return change @ change / 2 <= bound(step.lipschitz) / 2 * step.distance + _SLACK

        return super().search(trial, decrease=decrease, test=passes)


class _WithSlack(methods.RPFSFISTA):
    """RPF-SFISTA with the line search of the authors' program."""

    def iterate(self, oracle: Oracle, state: Any) -> Any:
        return super().iterate(_SlackOracle(**vars(oracle)), state)


def _entries(lipschitz: float) -> list[Entry]:
    return [
        Entry("rpf_sfista", methods.RPFSFISTA(initial_lipschitz=10.0)),
        Entry("greedy_fista", methods.GreedyFISTA(lipschitz=lipschitz)),
        Entry("rada_fista", methods.RADAFISTA(lipschitz=lipschitz)),
        Entry("fista, restarted", methods.FISTA(initial_lipschitz=10.0, restart="function")),
        Entry("fista", methods.FISTA(initial_lipschitz=10.0)),
    ]


def _in_ball(size: int, radius: float) -> np.ndarray:
    """A point drawn uniformly from the ℓ1 ball."""
    draws = np.random.default_rng(0).laplace(size=size + 1)
    return radius * draws[:size] / np.abs(draws).sum()


def ball_logistic(settings: Settings) -> list[Instance]:
    """Section 4.1: logistic regression in an ℓ1 ball."""
    instances = []
    for name in ("colon", "leukemia", "pcmac") if settings.paper else ("colon",):
        label, A, y = inputs.labelled(settings.data, name)
        f, gradient, entries = (
            losses.Logistic(A, y),
            reference.logistic(A, y),
            _entries(inputs.squared_norm(A) / 4),
        )
        for C in (0.5, 1.0):
            problem, x0 = Problem(f, prox.L1Ball(C)), _in_ball(A.shape[1], C)
            instance = Instance(
                f"{label}, C = {C:g}", problem, x0, gradient, reference.l1_ball(C), entries, 1e-8
            )
            instances.append(replace(instance, plotted=name == "colon"))
    return instances


def ball_lasso(settings: Settings) -> list[Instance]:
    """Section 4.2: twelve rows of Table 5, from the authors' start. The quick size runs two methods."""
    instances = []
    for name, rows in _TABLE_5.items():
        label, A, b = inputs.covering(settings.data, name)
        f, gradient = losses.LeastSquares(A, b), reference.least_squares(A, b)
        entries = _entries(inputs.squared_norm(A))[: None if settings.paper else 2]
        slack = [Entry("rpf_sfista, with slack", _WithSlack(initial_lipschitz=10.0))] * settings.paper
        draws = np.random.RandomState(_SEED).rand(A.shape[1])  # the same numbers as MATLAB's
        for C, counts in zip((1, 5, 10), rows, strict=True):
            problem, project = Problem(f, prox.L1Ball(C)), reference.l1_ball(C)
            instance = Instance(
                f"{label}, C = {C}", problem, project(draws, 1), gradient, project, entries + slack, 1e-13
            )
            published = {entry.label: n for entry, n in zip(entries, counts, strict=False) if settings.data}
            plotted = name == "air05" and C > 1
            instances.append(replace(instance, max_steps=150_000, plotted=plotted, published=published))
    return instances


def _dense_quadratic(m: int, n: int, mu: float, lipschitz: float) -> tuple[np.ndarray, np.ndarray, float]:
    """Q, c and the least eigenvalue of τ₁‖DBx‖²/2 + τ₂‖Cx − d‖²/2.

    τ₁ and τ₂ make the largest eigenvalue `lipschitz`, and bring the least as near to `mu` as they can.
    """
    rng = np.random.default_rng(0)
    DB, C, d = rng.uniform(1, 1000, (n, 1)) * rng.random((n, n)), rng.random((m, n)), rng.random(m)
    first, second = DB.T @ DB, C.T @ C
    ratio, best = 1e-3 * np.trace(second) / np.trace(first), (np.inf, first, np.zeros(n), 0.0)
    while best[0] > 0.1:
        Q = ratio * first + second
        low, high = np.linalg.eigvalsh(Q)[[0, -1]]
        shortfall = mu / lipschitz * high / low
        if abs(shortfall - 1) > 0.99 * best[0]:
            break
        best = abs(shortfall - 1), lipschitz / high * Q, -lipschitz / high * (d @ C), mu / shortfall
        ratio *= shortfall
    return best[1:]


def simplex_qp(settings: Settings) -> list[Instance]:
    """Section 4.3: a dense quadratic over the simplex, with the curvatures of a row of Table 7."""
    m, n = (1000, 5000) if settings.paper else (120, 600)
    Q, c, mu = _dense_quadratic(m, n, 1e-4, 1e3)
    x0 = np.random.default_rng(1).random(n)
    problem, checks = (
        Problem(losses.Quadratic(Q, c), prox.Simplex()),
        (lambda x: Q @ x + c, lambda v, _: reference.simplex(v, 1)),
    )
    return [Instance(f"{m} × {n}, μ = {mu:.1e}", problem, x0 / x0.sum(), *checks, _entries(1e3), 1e-8)]


def box_qp(settings: Settings) -> list[Instance]:
    """Section 4.4: a dense quadratic over a box cut by a hyperplane, as in two rows of Table 9."""
    m, n = (500, 1000) if settings.paper else (100, 200)
    Q, c, mu = _dense_quadratic(m, n, 1e-2, 1e4)
    if abs(1e-2 / mu - 1) >= 0.1:
        raise ValueError(f"No weights give the least curvature 0.01 at {m} × {n}; the nearest is {mu:g}.")
    x0, instances = np.random.default_rng(1).uniform(-5, 5, n), []
    for negative in (1, 10):
        a = np.where(np.arange(n) < n - negative, 1.0, -1.0)
        problem = Problem(losses.Quadratic(Q, c), prox.BoxHyperplane(-5.0, 5.0, a, 0.0))
        label, checks = (
            f"{m} × {n}, {negative} negative",
            (lambda x: Q @ x + c, reference.box_hyperplane(5, a)),
        )
        instances.append(
            Instance(label, problem, x0, *checks, _entries(1e4), 1e-8, 60_000 if settings.paper else 20_000)
        )
    return instances


def a_reg(settings: Settings) -> list[Instance]:
    """Lasso problems with far more columns than rows, and each column twice: no minimiser is unique."""
    label, A, b = inputs.labelled(settings.data, "leukemia" if settings.paper else "colon")
    A, instances = np.hstack([A, A]), []
    for share in (0.1, 0.02):
        weight = share * float(np.abs(b @ A).max())
        problem, x0 = Problem(losses.LeastSquares(A, b), prox.L1(weight)), np.zeros(A.shape[1])
        checks = reference.least_squares(A, b), reference.l1(weight)
        instance = Instance(f"{label}, λ = {share} λ_max", problem, x0, *checks, [], 1e-8)
        entries = [
            Entry("a_reg", methods.AREG()),
            Entry("a_reg, ε given", methods.AREG(epsilon=instance.threshold)),
            Entry("rpf_sfista", methods.RPFSFISTA()),
        ]
        instances.append(replace(instance, entries=entries))
    return instances
