"""SR2-FISTA against FISTA-CP and Prox-ITEM, where f is strongly convex, with their guarantees."""

import numpy as np

from benchmarks.experiments import inputs, reference
from benchmarks.experiments.experiment import Entry, Instance, Settings
from jaxprox import Problem, linops, losses, methods, prox


def _entries(lipschitz: float, mu_f: float, mu_h: float) -> list[Entry]:
    mu = mu_f + mu_h
    sigma = mu * min(mu / lipschitz, 1) / 4
    room = lipschitz - mu_f + sigma

    def sr2_bound(steps: int, radius: float) -> np.ndarray:
        s = [room / 2]
        while len(s) < steps:
            s.append(s[-1] * (1 - 2 / (1 + np.sqrt(1 + 2 * room / (s[-1] + mu - sigma)))))
        return mu / sigma * radius * np.array(s)

    def cp_bound(steps: int, radius: float) -> np.ndarray:
        k = np.arange(1, steps + 1)
        rate = np.minimum(4 / (k + 1) ** 2, (1 - np.sqrt(mu / (lipschitz + mu_h))) ** (k - 1))
        return rate * (lipschitz - mu_f) * radius / 2

    return [
        Entry("sr2_fista", methods.SR2FISTA(lipschitz=lipschitz, mu_f=mu_f), bound=sr2_bound),
        Entry("fista_cp", methods.FISTACP(lipschitz=lipschitz, mu_f=mu_f), bound=cp_bound),
        Entry("sr2_fista, searching", methods.SR2FISTA(mu_f=mu_f)),
    ]


def mcp_quadratic(settings: Settings) -> list[Instance]:
    """½Σ aᵢ(xᵢ − cᵢ)² with curvatures from 1 to 5000, plus MCP with modulus −1/3."""
    n, rng = 10_000 if settings.paper else 1000, np.random.default_rng(0)
    a, c = np.geomspace(1, 5000, n), 10 * rng.normal(size=n)
    problem = Problem(losses.LeastSquares(linops.Mask(np.sqrt(a)), np.sqrt(a) * c), prox.MCP(2.0, 3.0))
    checks = (lambda x: a * (x - c)), reference.mcp(2, 3)
    return [Instance(f"n = {n}", problem, np.ones(n), *checks, _entries(5000.0, 1.0, -1 / 3), 1e-12)]


def scad_hinge(settings: Settings) -> list[Instance]:
    """A mean smoothed hinge loss with δ = 0.01 and a ridge of 0.44, plus SCAD with modulus −1/2.7."""
    (m, n), delta, ridge = (2000, 1000) if settings.paper else (400, 200), 0.01, 0.44
    A, y = inputs.classification(m, n)

    def gradient(x: np.ndarray) -> np.ndarray:
        return ridge * x - (y * np.clip((1 - y * (A @ x)) / delta, 0, 1)) @ A / m

    problem = Problem(losses.SmoothedHinge(A, y, delta) / m + inputs.ridge(ridge, n), prox.SCAD(0.01, 3.7))
    entries = _entries(inputs.squared_norm(A) / (m * delta) + ridge, ridge, -1 / 2.7)
    return [Instance(f"{m} × {n}", problem, np.zeros(n), gradient, reference.scad(0.01, 3.7), entries, 1e-10)]


def l1_quadratic(settings: Settings) -> list[Instance]:
    """The quadratic of `mcp_quadratic` with the convex penalty 2‖x‖₁, which Prox-ITEM can take."""
    (mcp,) = mcp_quadratic(settings)
    entries = [*_entries(5000.0, 1.0, 0.0), Entry("prox_item", methods.ProxITEM(lipschitz=5000.0, mu_f=1.0))]
    problem = Problem(mcp.problem.f, prox.L1(2.0))
    return [Instance(mcp.label, problem, mcp.x0, mcp.gradient, reference.l1(2), entries, 1e-12)]
