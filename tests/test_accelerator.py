"""The checks of `make accelerator` pass right answers, and catch a device that rounds its products."""

import cvxpy as cp
import jax
import numpy as np
import pytest

from benchmarks.accelerator import __main__ as command
from benchmarks.accelerator import runs
from benchmarks.accelerator.problems import problems
from jaxprox import prox

PROBLEMS = problems(quick=True)


def exact(problem, A):
    """The solution and the multipliers for the first target, by an interior-point method."""
    x, b, h, rows = cp.Variable(A.shape[1]), problem.targets[0], problem.h, []
    penalty = 0
    if isinstance(h, prox.L1):
        penalty = h.weight * cp.norm1(x)
    elif isinstance(h, prox.TV1D):
        penalty = h.weight * cp.tv(x)
    elif isinstance(h, prox.Nuclear):
        penalty = h.weight * cp.normNuc(cp.reshape(x, problem.shape, order="C"))
    else:
        rows = [problem.rows @ x <= 1] if h is None else [x >= 0, cp.sum(x) == 1]
    tight = {"tol_gap_abs": 1e-11, "tol_gap_rel": 1e-11, "tol_feas": 1e-11}
    cp.Problem(cp.Minimize(cp.sum_squares(A @ x - b) / 2 + penalty), rows).solve(cp.CLARABEL, **tight)
    if isinstance(h, prox.TV1D):  # an interior point has no exact ties or zeros
        return np.cumsum(np.where(abs(jumps := np.diff(x.value, prepend=0)) > 1e-7, jumps, 0)), ()
    return np.where(abs(x.value) > 1e-7, x.value, 0), ((rows[0].dual_value,) if h is None else ())


@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
@pytest.mark.parametrize(
    "name", ["Small lasso", "Linear inequalities", "Simplex", "TV1D", "Batch of Nuclear"]
)
def test_the_residual_tells_full_precision_from_eleven_bits(name):
    problem = PROBLEMS[name]()
    problem = problem._replace(targets=problem.targets[:1])
    rounded = np.asarray(jax.lax.reduce_precision(problem.A, 8, 10))
    right, wrong = (runs.residual(problem, *exact(problem, A.astype(float))) for A in (problem.A, rounded))
    assert right < runs.MOST_RESIDUAL / 3 and wrong > runs.MOST_RESIDUAL


def test_the_bare_loop_solves_the_problem_too():
    problem = PROBLEMS["Small lasso"]()
    A, (b,) = problem.A, problem.targets
    x = runs.fista(lambda x: ((A @ x - b) ** 2).sum() / 2, problem.h, np.zeros(20, "f"), 3.0, 300)
    assert runs.residual(problem, x) < runs.MOST_RESIDUAL


def test_a_check_that_fails_or_raises_is_reported_and_the_others_still_run(monkeypatch, tmp_path):
    checks = {"raises": lambda: 1 / 0, "fails": lambda: False, "holds": lambda: True}
    monkeypatch.setattr(command, "_checks", lambda quick: checks)
    assert command.main(["--out", str(tmp_path), "--only", "holds"]) == 0
    assert command.main(["--out", str(tmp_path)]) == 1
    text = (tmp_path / "accelerator-cpu.md").read_text("utf-8")
    assert (text.count("FAILED"), text.count("passed")) == (2, 1)
