"""Gradients in float32 where columns tie, or nearly do. An exact tie gives NaN, and no other may."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import linprog, nnls
from scipy.sparse import csr_array
from sklearn.linear_model import lars_path

import jaxprox
from benchmarks.layers import reference
from benchmarks.layers.kinds import KINDS
from jaxprox import losses, prox

pytestmark = pytest.mark.float32


def near_ties(count, margins):
    """Lasso problems with a nonzero for each sample, in which one more column is all but as good."""
    rng = np.random.default_rng(0)
    D, signals = rng.normal(size=(16, 32)) / 4, 2 * rng.normal(size=(count, 16))
    codes = reference.solutions(KINDS["lasso"], D, signals)
    full = np.count_nonzero(codes, axis=1) == 16
    slopes = np.where(codes == 0, np.abs((codes @ D.T - signals) @ D) / 0.05, 0)[full]
    best = slopes == slopes.max(axis=1, keepdims=True)
    factors = np.where(best, (1 + rng.uniform(*margins, (len(slopes), 1))) / np.where(best, slopes, 1), 1)
    return (D * factors[:, None]).astype("f"), signals[full].astype("f")


@pytest.mark.medium
def test_a_tie_by_chance_is_differentiated_from_one_side():
    def total(D, b):
        x = jaxprox.solve(losses.LeastSquares(D, b), prox.L1(0.05)).x
        return x.sum(), x

    run = jax.jit(jax.vmap(jax.grad(total, 1, has_aux=True)))
    dictionaries, signals = near_ties(300, (-1e-5, 1e-5))
    slopes, codes = map(np.float64, run(dictionaries, signals))
    assert np.isfinite(slopes).all()
    sided = np.count_nonzero(codes, axis=1) == 16
    assert sided.mean() > 0.8
    exact = [
        np.linalg.inv(D[:, x != 0]).sum(axis=0)
        for D, x in zip(dictionaries[sided], codes[sided], strict=True)
    ]
    assert np.median(np.linalg.norm(slopes[sided] - exact, axis=1) / np.linalg.norm(exact, axis=1)) < 1e-4
    # A duplicate column is no chance, and the gradient of a code that is not unique stays NaN.
    used, unused = (pick(np.abs(codes), axis=1) for pick in (np.argmax, np.argmin))
    lanes = np.arange(len(codes))
    dictionaries[lanes, :, unused] = -dictionaries[lanes, :, used]
    assert np.isnan(run(dictionaries, signals)[0]).any(axis=1).mean() > 0.95


def spread_of_solutions(D, b, weight, output):
    """The range of ⟨output, x⟩ over the solutions of a lasso, by linear programming."""
    x = cp.Variable(D.shape[1])
    cp.Problem(cp.Minimize(cp.sum_squares(D @ x - b) / 2 + weight * cp.norm1(x))).solve(
        "CLARABEL", tol_gap_abs=1e-12, tol_gap_rel=1e-12
    )
    slopes = (b - D @ x.value) @ D / weight
    tied = np.abs(slopes) > 1 - 1e-7
    signed, costs = (D * np.sign(slopes))[:, tied], (output * np.sign(slopes))[tied]
    return -sum(
        linprog(sign * costs, A_eq=signed, b_eq=signed @ np.abs(x.value[tied])).fun for sign in (1, -1)
    )


def squares(D, b):
    return lambda x: jnp.sum((D @ x - b) ** 2) / 2


def unread(D, b):
    return jax.checkpoint(squares(D, b))


def sparse(D, b):
    return losses.LeastSquares(csr_array(D), b)


def gradients(form, D, signals, h, output, starts=None, **options):
    """The gradient of ⟨output, x⟩ in each signal."""

    def total(b, x0):
        return jaxprox.solve(form(D.astype("f"), b), h, x0, **options).x @ output.astype("f")

    starts = np.zeros((len(signals), D.shape[1])) if starts is None else starts
    return np.float64(jax.jit(jax.vmap(jax.grad(total)))(signals.astype("f"), starts.astype("f")))


def lasso(D, b, weight):
    x = lars_path(D, b, alpha_min=weight / len(b), method="lasso", eps=1e-15)[2][:, -1]
    return np.where(np.abs(x) > 1e-12, x, 0)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("values", "form", "continuous"),
    [([-0.7, 0.7], squares, 400), ([0.0, 1.0], sparse, 0), ([0.0, 1.0], unread, 0)],
)
def test_an_exact_tie_among_columns_of_few_values_gives_nan(values, form, continuous):
    rng = np.random.default_rng(2)
    D, signals, output = rng.choice(values, (10, 24)), 3 * rng.normal(size=(400, 10)), rng.normal(size=24)
    spreads = np.array([spread_of_solutions(D, b, 0.0625, output) for b in signals])
    D = np.c_[D, rng.normal(size=(10, continuous)) / 100]  # too small to be used
    finite = np.isfinite(gradients(form, D, signals, prox.L1(0.0625), np.pad(output, (0, continuous))))
    assert np.sum(spreads > 1e-3) > 20 and not finite[spreads > 1e-3].any()
    assert finite[spreads < 1e-7].mean() > 0.9


@pytest.mark.slow
@pytest.mark.parametrize(
    ("h", "columns", "solution"),
    [
        (prox.L1(1 / 16), 23, lambda D, b: lasso(D, b, 1 / 16)),
        (prox.NonNegative(), 6, lambda D, b: nnls(D, b)[0]),
    ],
    ids=["penalty", "bound"],
)
def test_a_twin_that_rests_at_zero_is_found(h, columns, solution):
    rng = np.random.default_rng(2)
    D, signals = rng.normal(size=(10, columns)), 3 * rng.normal(size=(1000, 10))
    starts = np.array([np.append(solution(D, b), 0) for b in signals])
    slopes = gradients(squares, np.c_[D, D[:, 0]], signals, h, np.eye(columns + 1)[0], starts)
    shared = np.abs(starts[:, 0]) > 1e-3
    assert shared.sum() > 50 and np.isnan(slopes[shared]).all()
    assert np.all(slopes[starts[:, 0] == 0] == 0)


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, {"scaling": True}])
def test_a_row_with_no_multiplier_pins_nothing(options):
    """Each solve starts at the end of a ray of solutions, where the row is met to within rounding."""

    def first(start):
        row = np.float32([3.1, 0.7])
        h = prox.LinearConstraint(row, lower=jnp.sum(row * start))
        return jaxprox.solve(lambda x: (x.sum() - start.sum()) ** 2, h, start, **options).x[0]

    starts = np.random.default_rng(0).normal(size=(300, 2)).astype("f")
    assert np.isnan(jax.jit(jax.vmap(jax.grad(first)))(starts)).all()


@pytest.mark.slow
def test_a_twin_at_the_bound_of_a_penalised_variable_is_found():
    rng = np.random.default_rng(0)
    D, codes = rng.normal(size=(10, 6)), rng.uniform(0.2, 0.8, (300, 6)) * [[1, *[100] * 5]]
    D, starts = np.c_[D, D[:, 0]], np.c_[codes, np.ones(300)]
    signals = starts @ D.T + 0.3 * np.linalg.pinv(D).sum(axis=0)  # these make each start a solution
    h = prox.L1(0.3) + prox.Box(-1.0, np.float32([100] * 6 + [1]))
    # The tolerance ends each solve before it can drift off the bound.
    assert np.isnan(gradients(squares, D, signals, h, np.eye(7)[0], starts, atol=1e-2)).all()
