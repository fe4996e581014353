"""Public quadratic programmes, beside Clarabel and PIQP: `python -m benchmarks.programmes FOLDER`.

Each .npz file in the folder holds min ½xᵀPx + qᵀx + r with l ≤ Ax ≤ u, and its `optimum`. Its other keys are
the sizes `n` and `m`, and the entries of P and of A as `P_data`, `P_row`, `P_col`, and so on.
"""

import argparse
import functools
import time
import warnings
from pathlib import Path
from typing import Any, NamedTuple

import cvxpy as cp
import jax
import numpy as np
import scipy.sparse

import jaxprox
from benchmarks.pages import publish
from benchmarks.speed.report import table
from jaxprox import losses, prox

CONTROL = ("LIPMWALK", "WHLIPBAL", "QUADCMPC")
ACCURACY = {"float64": 1e-6, "float32": 1e-3}
PEERS = {"Clarabel": cp.CLARABEL, "PIQP": cp.PIQP}


class Programme(NamedTuple):
    """The data of one file."""

    P: Any
    q: Any
    A: Any
    lower: Any
    upper: Any
    constant: float
    optimum: float

    @classmethod
    def read(cls, path: Path) -> "Programme":
        """The programme in a file, with sparse matrices."""
        with np.load(path) as file:
            P, A = (
                scipy.sparse.csr_array(
                    (file[f"{name}_data"], (file[f"{name}_row"], file[f"{name}_col"])),
                    (int(rows), int(file["n"])),
                )
                for name, rows in (("P", file["n"]), ("A", file["m"]))
            )
            return cls(P, file["q"], A, file["l"], file["u"], float(file["r"]), float(file["optimum"]))

    def error(self, x: Any) -> float:
        """The largest relative error of the objective or of a row. Sizes below 1 count as 1."""
        x = np.asarray(x, float)
        value, rows = x @ (self.P @ x) / 2 + self.q @ x + self.constant, self.A @ x
        misses = np.maximum(self.lower - rows, rows - self.upper) / np.maximum(abs(self.A) @ abs(x), 1)
        return float(np.max(misses, initial=abs(value - self.optimum) / max(abs(self.optimum), 1)))


class Outcome(NamedTuple):
    """Whether a solver claimed success, its true error, its steps, and its time without compilation."""

    claimed: bool
    error: float
    steps: int
    seconds: float


@functools.partial(jax.jit, static_argnums=0)
def _solved(method: str, P: Any, q: Any, *rows: Any) -> Any:
    sol = jaxprox.solve(losses.Quadratic(P, q), prox.LinearConstraint(*rows), method=method)
    return sol.converged, sol.x, sol.num_steps


def ours(method: str, dtype: str, programme: Programme) -> Outcome:
    """A solve at default options, with dense matrices."""
    data = [(part.toarray() if part.ndim > 1 else part).astype(dtype) for part in programme[:5]]
    run = _solved.lower(method, *data).compile()
    begun = time.perf_counter()
    claimed, x, steps = jax.block_until_ready(run(*data))
    seconds = time.perf_counter() - begun
    return Outcome(bool(claimed), programme.error(x), int(steps), seconds)


def peer(name: str, programme: Programme) -> Outcome:
    """A solve at the peer's default options, with sparse matrices. The time is that which it reports."""
    P, q, A, lower, upper = programme[:5]
    x, equal = cp.Variable(len(q)), lower == upper
    below, above = np.isfinite(upper) & ~equal, np.isfinite(lower) & ~equal
    rows = [A[equal] @ x == upper[equal]] if equal.any() else []
    rows += [A[below] @ x <= upper[below]] if below.any() else []
    rows += [A[above] @ x >= lower[above]] if above.any() else []
    problem = cp.Problem(cp.Minimize(cp.quad_form(x, cp.psd_wrap(P)) / 2 + q @ x), rows)
    try:
        with warnings.catch_warnings(action="ignore"):
            problem.solve(PEERS[name])
    except cp.SolverError:
        return Outcome(False, np.inf, 0, np.nan)
    error, statistics = np.inf if x.value is None else programme.error(x.value), problem.solver_stats
    return Outcome(problem.status == cp.OPTIMAL, error, statistics.num_iters or 0, statistics.solve_time or 0)


def summary(outcomes: dict[str, Outcome], accuracy: float) -> list[Any]:
    """The cells of one solver on one set."""
    right = [own for own in outcomes.values() if own.claimed and own.error <= accuracy]
    wrong = [name for name, own in outcomes.items() if own.claimed and not own.error <= accuracy]
    steps, seconds = np.median([(own.steps, own.seconds) for own in right] or [(0, np.nan)], axis=0)
    shown = f"{float(f'{seconds * 1e3:.2g}'):g}" if seconds else "not reported"
    return [f"{len(right)} of {len(outcomes)}", len(wrong), f"{steps:.0f}", shown]


def main() -> None:
    """Prints each solve that is not right, and then the table."""
    parser = argparse.ArgumentParser(prog="python -m benchmarks.programmes", description=__doc__)
    parser.add_argument("data", type=Path, help="the folder of programmes")
    parser.add_argument("--method", default="auto")
    parser.add_argument("--dtype", choices=ACCURACY, default="float64")
    parser.add_argument("--out", type=Path, help="a folder for the table; docs/figures updates the manual")
    given = parser.parse_args()
    if not (paths := sorted(given.data.glob("*.npz"))):
        parser.error(f"{given.data} has no .npz file")
    jax.config.update("jax_enable_x64", given.dtype == "float64")
    solvers = {f"`{given.method}`": functools.partial(ours, given.method, given.dtype)}
    solvers |= {name: functools.partial(peer, name) for name in PEERS if given.dtype == "float64"}
    results: dict[tuple[str, str], dict[str, Outcome]] = {}
    for path in paths:
        programme, kind = (
            Programme.read(path),
            "Control" if path.name.startswith(CONTROL) else "Maros-Meszaros",
        )
        for name, solve in solvers.items():
            outcome = results.setdefault((kind, name), {})[path.stem] = solve(programme)
            if not (outcome.claimed and outcome.error <= ACCURACY[given.dtype]):
                print(path.stem, name, outcome, flush=True)
    rows = [[*key, *summary(outcomes, ACCURACY[given.dtype])] for key, outcomes in results.items()]
    text = table(["Set", "Solver", "Right", "Wrongly claimed", "Median steps", "Median time, ms"], rows)
    print(text)
    if given.out:
        publish(given.out, f"programmes-{given.dtype}", text)


if __name__ == "__main__":
    main()
