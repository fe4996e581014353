"""Fits a sparse logistic model to the Wisconsin breast cancer data, checks it and plots the convergence."""

import argparse
from pathlib import Path

import jax
import numpy as np
from matplotlib.figure import Figure
from scipy.special import entr, expit
from sklearn.datasets import load_breast_cancer

import jaxprox
from jaxprox import losses, prox

LARGEST_GAP = 1e-6


def relative_gap(A: np.ndarray, y: np.ndarray, weight: float, x: np.ndarray) -> float:
    """The duality gap over F(x), in NumPy alone. It bounds the relative error in F, whoever found x."""
    margins = y * (A @ x)
    primal = np.logaddexp(0, -margins).sum() + weight * np.abs(x).sum()
    p = expit(-margins)
    p *= min(1, weight / np.abs((y * p) @ A).max())  # scaled into the dual's feasible set
    return float(1 - (entr(p) + entr(1 - p)).sum() / primal)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("convergence.png"), help="where to save the plot")
    out = parser.parse_args().out
    if not out.parent.is_dir():
        parser.error(f"--out: there is no folder {out.parent}")
    jax.config.update("jax_enable_x64", True)

    data = load_breast_cancer()
    A = (data.data - data.data.mean(axis=0)) / data.data.std(axis=0)
    y = np.where(data.target == 0, 1.0, -1.0)  # +1 is malignant
    f = losses.Logistic(A, y)
    weight = 0.05 * float(jaxprox.lambda_max(f))
    print(f"Sparse logistic regression: {A.shape[0]} tumours, {A.shape[1]} features, weight {weight:.2f}\n")

    def run(method: str) -> jaxprox.Solution:
        return jaxprox.solve(f, prox.L1(weight), method=method, history=True, max_steps=50_000)

    solutions = {method: run(method) for method in ("auto", "sr2_fista", "fista")}
    gaps = {method: relative_gap(A, y, weight, np.asarray(sol.x)) for method, sol in solutions.items()}
    print(f"{'method':<11}{'status':<11}{'steps':>6}{'value':>15}{'residual':>10}{'duality gap':>13}")
    for method, sol in solutions.items():
        print(
            f"{method:<11}{jaxprox.Status(int(sol.status)).name:<11}{sol.num_steps:>6}"
            f"{sol.value:>15.8f}{sol.residual:>10.1e}{gaps[method]:>13.1e}"
        )

    x = np.asarray(solutions["auto"].x)
    print(f"\n{np.count_nonzero(x)} features classify {np.mean(np.sign(A @ x) == y):.1%} of these tumours:")
    for j in np.argsort(-np.abs(x))[: np.count_nonzero(x)]:
        print(f"  {x[j]:+.3f}  {data.feature_names[j]}")

    figure = Figure(figsize=(6.4, 3.6), layout="constrained")
    ax = jaxprox.plot.convergence(solutions, against="trials", ax=figure.subplots())
    ax.set(xscale="log", title="Sparse logistic regression on the breast cancer data")
    figure.savefig(out, dpi=100)
    print(f"\nSaved the convergence plot to {out}")
    if not all(gap <= LARGEST_GAP for gap in gaps.values()):
        raise SystemExit(f"Check failed: a relative duality gap is above {LARGEST_GAP:g}.")
    print(f"Check passed: each relative duality gap, computed in NumPy, is below {LARGEST_GAP:g}.")


if __name__ == "__main__":
    main()
