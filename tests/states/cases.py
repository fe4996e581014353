"""The solves whose states are stored here, and the script that stores them. Never change a case or a file.

Each folder holds one version of the format: a state for each case, and in `runs.json` what the code that
saved it went on to compute. Version 1 is the recipe in the manual of commit a7f327c. It was made by

    mkdir released && git archive a7f327c jaxprox | tar -x -C released
    PYTHONPATH=released python tests/states/cases.py

With `PYTHONPATH=.` the script writes the present version. It refuses to write a version twice.
"""

import json
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jaxprox
from jaxprox import linops, losses, prox

FOLDER = Path(__file__).parent
STEPS = 6  # before the state is saved
FURTHER = (1, 4, 12)  # the steps from that state at which the iterate is recorded
NAMED = (
    *("sr2_fista", "ista", "fista", "acgm", "fista_cp", "fgm", "amgs", "fista_adabt", "restart_fista"),
    *("free_fista", "rpf_sfista", "a_reg", "rada_fista", "greedy_fista"),
)
FIXED_STEP = ("fista_cp", "fgm", "restart_fista", "rada_fista", "greedy_fista")
H = prox.ElasticNet(0.5, 0.1)


def data(dtype, columns=5):
    """Correlated columns and a target. NumPy promises that this generator's numbers never change."""
    rng = np.random.RandomState(0)
    A = rng.normal(size=(12, columns)) + 2 * rng.normal(size=(12, 1))
    return A.astype(dtype), (A[:, 0] - 2 * A[:, 1] + rng.normal(size=12)).astype(dtype)


def loss(dtype):
    return losses.LeastSquares(*data(dtype)), H, None


def intercept(dtype):
    A, b = data(dtype)
    return losses.Logistic(A + 1, b > 0, intercept=True), H, None


def wide(dtype):
    return losses.LeastSquares(*data(dtype, 512)), H, None


def wide_with_intercept(dtype):
    return losses.LeastSquares(*data(dtype, 512), intercept=True), H, None


def function(dtype):
    A, b = data(dtype)
    return lambda x: jnp.sum(jnp.sqrt(1 + (A @ x - b) ** 2)), H, np.ones(5, dtype)


def dictionary(dtype):
    A, b = data(dtype)
    x0 = {"w": np.zeros(5, dtype), "c": np.zeros((), dtype)}
    return lambda x: jnp.sum((A @ x["w"] + x["c"] - b) ** 2) / 2, {"w": H, "c": None}, x0


def pair(dtype):
    A, b = data(dtype)
    x0 = np.zeros(5, dtype), np.zeros((), dtype)
    return lambda x: jnp.sum((A @ x[0] + x[1] - b) ** 2) / 2, (H, None), x0


def total(dtype):
    A, b = data(dtype)
    return losses.LeastSquares(A, b) + losses.Logistic(A, b > 0), H, None


def total_with_intercept(dtype):
    A, b = data(dtype)
    return losses.LeastSquares(A, b, intercept=True) + losses.Logistic(A, b > 0, intercept=True), H, None


def operator(dtype):
    b = data(dtype)[1]
    return losses.LeastSquares(linops.Convolution(np.array([1, 2, 1.5], dtype), b.shape), b), H, None


class Iterate(NamedTuple):
    x: jax.Array
    residual: jax.Array


class OwnMethod:
    def init(self, problem, x0):
        return Iterate(x0, jnp.inf)

    def step(self, problem, state):
        x = problem.h.prox(state.x - 0.003 * problem.gradient(state.x), 0.003)
        return Iterate(x, jnp.linalg.norm(x - state.x) / 0.003)


class Case(NamedTuple):
    """`make(dtype)` is (f, h, x0). A batch has two lanes, which start from x0 and from zero."""

    make: Callable
    method: str = "auto"
    dtype: type = np.float64
    batched: bool = False

    def precision(self):
        """The context to run in: float32 is JAX's default, with x64 off."""
        return jax.enable_x64(self.dtype == np.float64)

    def solver(self):
        """The start, and the compiled function from a start and a number of steps to the solution."""
        f, h, x0 = self.make(self.dtype)
        options = {"lipschitz": 400.0} if self.method in FIXED_STEP else {}
        method = OwnMethod() if self.method == "own" else self.method

        def run(start, steps):
            return jaxprox.solve(f, h, start, method=method, max_steps=steps, **options)

        if self.batched:
            return np.stack([x0, 0 * x0]), jax.jit(jax.vmap(run, (0, None)))
        return x0, jax.jit(run)


CASES = {
    **{name: Case(loss, name) for name in NAMED},
    "fista-function": Case(function, "fista"),
    "sr2_fista-dictionary-float32": Case(dictionary, "sr2_fista", np.float32),
    "acgm-batch": Case(function, "acgm", batched=True),
    "own": Case(loss, "own"),
    "auto": Case(loss),
    "auto-float32": Case(loss, dtype=np.float32),
    "auto-intercept": Case(intercept),
    "auto-working-sets": Case(wide),
    "auto-working-sets-intercept-float32": Case(wide_with_intercept, dtype=np.float32),
    "auto-function": Case(function),
    "auto-function-float32": Case(function, dtype=np.float32),
    "auto-dictionary": Case(dictionary),
    "auto-pair-float32": Case(pair, dtype=np.float32),
    "auto-sum": Case(total),
    "auto-sum-intercept": Case(total_with_intercept),
    "auto-operator": Case(operator),
    "auto-batch": Case(function, batched=True),
}
LATER = ("sr2_fista", "own", "auto-working-sets", "auto-dictionary", "auto-function-float32", "acgm-batch")
"""The cases that are stored in the versions after the first."""


def summary(sol):
    """x as one list, and the counts."""
    x = np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(sol.x)])
    return {"x": x.tolist(), "num_steps": sol.num_steps.tolist(), "num_trials": sol.num_trials.tolist()}


def save_unversioned(file, state):
    """The recipe of version 1."""
    np.savez(file, **{jax.tree_util.keystr(path): leaf for path, leaf in jax.tree.leaves_with_path(state)})


def record(case, save, file):
    """Saves the case's state, and gives what the run had reached and what it reaches from there."""
    x0, run = case.solver()
    first = run(x0, STEPS)
    save(file, first.state)
    last = run(first.state, 20_000)
    assert last.converged.all() and not first.converged.any(), file
    further = [] if case.method == "auto" else [summary(run(first.state, steps)) for steps in FURTHER]
    saved = summary(first if case.method == "own" else first.state)
    return {"saved": saved, "further": further, "solution": summary(last)["x"]}


def main():
    if hasattr(jaxprox, "save_state"):
        version, save, names = jaxprox.storage.migration.VERSION, jaxprox.save_state, LATER
    else:
        version, save, names = 1, save_unversioned, CASES
    folder = FOLDER / f"version{version}"
    folder.mkdir()
    lines = []
    for name in names:
        with CASES[name].precision():
            lines.append(f'"{name}": {json.dumps(record(CASES[name], save, folder / f"{name}.npz"))}')
    (folder / "runs.json").write_text("{\n" + ",\n".join(lines) + "\n}\n", "utf-8")


if __name__ == "__main__":
    main()
