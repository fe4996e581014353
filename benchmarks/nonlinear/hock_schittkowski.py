"""The constrained problems of Hock and Schittkowski (1981), as the package `sif2jax` has them."""

import functools
import multiprocessing
import signal
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from scipy import optimize

import jaxprox
from benchmarks.speed.report import table
from jaxprox import prox

ACCURACY = {"float64": 1e-6, "float32": 1e-3}
"""The most error of F relative to max(1, |F*|), and the most miss of a row relative to max(1, its terms)."""
SOLVED, LOCAL, SADDLE, FAILED, WRONG = "solved", "another minimum", "stationary", "failed", "wrong"
_PATIENCE = 90  # seconds, for tracing a solve. One that takes longer would compile for many minutes
_QUICK = {"xla_backend_optimization_level": 0}  # nothing is timed here, and compilation is all the work


class Programme(NamedTuple):
    """Minimise f(x) within the `bounds`, subject to 0 ≤ rows(x) ≤ upper."""

    f: Callable[[Any], Any]
    rows: Callable[[Any], Any]
    upper: np.ndarray
    bounds: np.ndarray
    x0: np.ndarray
    optimum: float


@functools.cache
def _collection() -> dict[str, Any]:
    import sif2jax

    every = sif2jax.constrained_minimisation_problems
    chosen = (own for own in every if own.name[:2] == "HS" and own.name[2].isdigit())
    return {own.name: own for own in chosen if own.expected_objective_value is not None}


def programme(name: str) -> Programme:
    """The problem with this name."""
    given = _collection()[name]
    x0 = np.asarray(given.y0, float)
    equations, inequalities = (ravel_pytree(part)[0].size for part in given.constraint(given.y0))
    bounds = (-np.inf, np.inf) if given.bounds is None else given.bounds
    return Programme(
        lambda x: jnp.reshape(given.objective(x, given.args), ()),
        lambda x: ravel_pytree(given.constraint(x))[0],
        np.r_[np.zeros(equations), np.full(inequalities, np.inf)],
        np.array([np.broadcast_to(side, x0.shape) for side in bounds], float),
        x0,
        float(given.expected_objective_value),
    )


class Judge:
    """SLSQP, and the verdict on a point, in float64 with compiled derivatives."""

    def __init__(self, problem: Programme) -> None:
        self.problem = problem
        both = jax.jit(
            lambda x: (*jax.value_and_grad(problem.f)(x), problem.rows(x), jax.jacrev(problem.rows)(x))
        )
        self.at = lambda x: jax.device_get(both(x))

    def slsqp(self, x0: np.ndarray, ftol: float = 1e-10) -> tuple[np.ndarray, bool]:
        """Its result, and whether it claims success."""
        equal = self.problem.upper == 0
        constraints = [
            {
                "type": kind,
                "fun": lambda x, own=own: self.at(x)[2][own],
                "jac": lambda x, own=own: self.at(x)[3][own],
            }
            for kind, own in (("eq", equal), ("ineq", ~equal))
            if own.any()
        ]
        with warnings.catch_warnings(action="ignore"):
            found = optimize.minimize(
                lambda x: self.at(x)[:2],
                np.clip(x0, *self.problem.bounds),
                jac=True,
                method="SLSQP",
                bounds=self.problem.bounds.T,
                constraints=constraints,
                options={"ftol": ftol, "maxiter": 1000},
            )
        return found.x, found.success

    def best_of_slsqp(self) -> str:
        """The verdict on its first success. Too tight a tolerance can make it fail at a solution."""
        tries = (self.slsqp(self.problem.x0, ftol) for ftol in (1e-10, 1e-8, 1e-6))
        return next((self.verdict(x, True, ACCURACY["float64"]) for x, claimed in tries if claimed), FAILED)

    def _is_feasible(self, x: np.ndarray, accuracy: float) -> bool:
        (_, _, rows, jacobian), (lower, upper) = self.at(x), self.problem.bounds
        misses = np.abs(rows - np.clip(rows, 0, self.problem.upper))
        inside = np.abs(x - np.clip(x, lower, upper)) <= accuracy * np.maximum(1, np.abs(x))
        return bool(np.all(misses <= accuracy * np.maximum(1, np.abs(jacobian) @ np.abs(x))) and inside.all())

    def _is_stationary(self, x: np.ndarray, accuracy: float) -> bool:
        """Whether multipliers of the right signs on the active rows cancel the gradient, to √accuracy."""
        (_, gradient, rows, jacobian), (lower, upper), near = self.at(x), self.problem.bounds, accuracy**0.5
        active = np.abs(rows) <= near * np.maximum(1, np.abs(jacobian) @ np.abs(x))
        eye, reach = np.eye(len(x)), near * np.maximum(1, np.abs(x))
        normals = [
            jacobian[active],
            -jacobian[self.problem.upper == 0],
            eye[x - lower <= reach],
            -eye[upper - x <= reach],
        ]
        left = optimize.nnls(np.vstack([*normals, 0 * x]).T, gradient, maxiter=10_000)[1]
        return bool(left <= near * max(1, np.linalg.norm(gradient)))

    def verdict(self, x: np.ndarray, claimed: bool, accuracy: float) -> str:
        """A stationary x is another minimum if SLSQP finds nothing lower near it, from three starts."""
        if not claimed:
            return FAILED
        value, optimum = self.at(x)[0], self.problem.optimum
        if not self._is_feasible(x, accuracy):
            return WRONG
        if abs(value - optimum) <= accuracy * max(1, abs(optimum)):
            return SOLVED
        if not self._is_stationary(x, accuracy):
            return WRONG
        size, rng = np.maximum(1, np.abs(x)), np.random.default_rng(0)
        for _ in range(3):
            other = self.slsqp(x + 1e-4 * size * rng.normal(size=len(x)))[0]
            if self._is_feasible(other, 1e-9) and self.at(other)[0] < value - accuracy * max(1, abs(value)):
                return SADDLE
        return LOCAL


def _give_up(*_: Any) -> None:
    raise TimeoutError


def _solved(problem: Programme, dtype: str) -> tuple[np.ndarray, bool]:
    """Our x at default options, and whether it has converged."""
    h = prox.Box(*problem.bounds) + prox.NonlinearConstraint(problem.rows, 0.0, problem.upper)
    signal.signal(signal.SIGALRM, _give_up)
    with jax.enable_x64(dtype == "float64"):
        signal.alarm(_PATIENCE)
        try:
            traced = jax.jit(lambda x0: jaxprox.solve(problem.f, h, x0)).lower(problem.x0)
        except TimeoutError:
            return problem.x0, False
        finally:
            signal.alarm(0)
        sol = traced.compile(_QUICK)(problem.x0)
    return np.asarray(sol.x, float), bool(sol.converged)


def attempt(name: str) -> dict[str, str]:
    """The verdict on our solve in each precision, and on that of SLSQP in float64."""
    jax.config.update("jax_enable_x64", True)
    problem = programme(name)
    judge = Judge(problem)
    found = {
        f"jaxprox, {dtype}": judge.verdict(*_solved(problem, dtype), accuracy)
        for dtype, accuracy in ACCURACY.items()
    }
    jax.clear_caches()
    return found | {"SLSQP, float64": judge.best_of_slsqp()}


def _names() -> list[str]:
    jax.config.update("jax_enable_x64", True)
    return list(_collection())


def summary() -> str:
    """The counts of each verdict on all problems that have a known optimum, and those that are not solved."""
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:  # JAX cannot fork
        names = pool.submit(_names).result()
        found = list(pool.map(attempt, names))
    verdicts = {solver: [own[solver] for own in found] for solver in found[0]}
    kinds = SOLVED, LOCAL, SADDLE, FAILED, WRONG
    rows = [[solver, len(each), *map(each.count, kinds)] for solver, each in verdicts.items()]
    lines = [
        f"- {solver}, {kind}: {', '.join(listed)}.\n"
        for solver, each in verdicts.items()
        for kind in kinds[2:]
        if (listed := [name for name, own in zip(names, each, strict=True) if own == kind])
    ]
    return table(["Solver", "Problems", *map(str.capitalize, kinds)], rows) + "\n" + "".join(lines)
