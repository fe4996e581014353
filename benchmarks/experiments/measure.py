"""Running the methods on an instance: counts, times, the check and the curves."""

import time
import warnings
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jaxprox
from benchmarks.experiments.experiment import AUTO, Entry, Instance

_MOST_RUNS, _ENOUGH_SECONDS = 5, 2.0


class Curve(NamedTuple):
    """F, the residual and the trials so far, after each step."""

    value: np.ndarray
    residual: np.ndarray
    trials: np.ndarray


class Result(NamedTuple):
    """One method on one instance. `check` is the residual that NumPy finds, over the threshold."""

    entry: Entry
    x: np.ndarray
    status: jaxprox.Status
    steps: int
    trials: int
    seconds: float
    compile_seconds: float
    check: float
    curve: Curve | None

    @property
    def converged(self) -> bool:
        """Whether the method met the threshold."""
        return self.status is jaxprox.Status.CONVERGED


def units(entry: Entry, steps: Any, trials: Any) -> Any:
    """The wall-clock units of Florea and Vorobyov."""
    return entry.units[0] * steps + entry.units[1] * (trials - steps)


def _solve(instance: Instance, entry: Entry, max_steps: int, history: bool = False) -> tuple[Any, float]:
    f, h, atol, x0 = instance.problem.f, instance.problem.h, instance.threshold, instance.x0
    with warnings.catch_warnings(action="ignore", category=jaxprox.ConvergenceWarning):
        start = time.perf_counter()
        sol = jaxprox.solve(
            f, h, x0, method=entry.method, rtol=0.0, atol=atol, max_steps=max_steps, history=history
        )
        return jax.block_until_ready(sol), time.perf_counter() - start


@jax.jit
def _stretch(method: Any, problem: jaxprox.Problem, state: Any) -> tuple[Any, Any]:
    def step(state: Any, _: None) -> tuple[Any, Any]:
        state = method.step(problem, state)
        residual = jnp.linalg.norm(problem.gradient_at(state.point) + state.subgradient)
        return state, (problem.objective(state.point), residual, state.num_trials)

    return jax.lax.scan(step, state, length=100)


def _curve(instance: Instance, entry: Entry, state: Any, steps: int) -> Curve:
    """The run again from its first state. Bare steps compile faster, but `auto` needs all of `solve`."""
    if entry is AUTO:
        sol, _ = _solve(instance, entry, instance.max_steps, history=True)
        columns = sol.history.value, sol.history.residual, sol.history.num_trials
        return Curve(*(np.asarray(column)[: int(sol.num_steps)] for column in columns))
    problem, parts = instance.problem.bind(state.x), []
    for _ in range(steps // 100 + 1):
        state, part = _stretch(entry.method, problem, state)
        parts.append(part)
    return Curve(*(np.concatenate(column)[:steps] for column in zip(*parts, strict=True)))


def _check(instance: Instance, x: np.ndarray, lipschitz: float) -> float:
    """The norm of the gradient mapping, which no element of ∂F(x) can undercut, over the threshold."""
    moved = instance.prox(x - instance.gradient(x) / lipschitz, 1 / lipschitz)
    return lipschitz * float(np.linalg.norm(x - moved)) / instance.threshold


def measure(instance: Instance) -> list[Result]:
    """The results of the paper's methods and then of `auto`. A time is the best of up to five warm runs."""
    results, lipschitz = [], None
    for entry in (*instance.entries, AUTO):
        start, compile_seconds = _solve(instance, entry, 0)
        times: list[float] = []
        while len(times) < _MOST_RUNS and sum(times) < _ENOUGH_SECONDS:
            sol, seconds = _solve(instance, entry, instance.max_steps)
            times.append(seconds)
        lipschitz = lipschitz or float(sol.state.lipschitz)  # one step size checks every method
        x, steps = np.asarray(sol.x), int(sol.num_steps)
        curve = _curve(instance, entry, start.state, steps) if instance.plotted else None
        outcome = x, jaxprox.Status(int(sol.status)), steps, int(sol.num_trials)
        results.append(
            Result(entry, *outcome, min(times), compile_seconds, _check(instance, x, lipschitz), curve)
        )
    return results
