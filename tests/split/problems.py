"""Problems with terms that must be split off, each in our terms and in CVXPY's."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import cvxpy as cp
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import ndimage, sparse

import jaxprox
from jaxprox import linops, losses, prox

TIGHT = {"tol_gap_abs": 1e-11, "tol_gap_rel": 1e-11, "tol_feas": 1e-11}


class Case(NamedTuple):
    """`ours(θ)` is (f, h, x0). `theirs(x, θ)` is the cost and the constraints, for a vector x of `size`.

    θ is a parameter near 1. The first `duals` constraints are those of `sol.dual`.
    """

    ours: Callable[[Any], tuple]
    theirs: Callable[[Any, float], tuple]
    size: int
    duals: int = 0

    def reference(self, theta=1.0):
        """x, the least value and the multipliers."""
        x = cp.Variable(self.size)
        cost, constraints = self.theirs(x, theta)
        problem = cp.Problem(cp.Minimize(cost), constraints)
        problem.solve(cp.CLARABEL, **TIGHT)
        return x.value, problem.value, [np.ravel(c.dual_value) for c in constraints[: self.duals]]


def image(side):
    rows, columns = np.indices((side, side)) / side
    return 0.2 + 0.7 * (np.hypot(rows - 0.4, columns - 0.5) < 0.3) * (1 - rows / 2)


def variation(x, side):
    step, same = sparse.diags([np.r_[-np.ones(side - 1), 0], np.ones(side - 1)], [0, 1]), sparse.eye(side)
    return cp.sum(cp.norm(cp.vstack([sparse.kron(step, same) @ x, sparse.kron(same, step) @ x]), axis=0))


def denoising(rng, real, side=24):
    noisy = real(image(side) + 0.1 * rng.normal(size=(side, side)))
    return Case(
        lambda t: (lambda x: jnp.sum((x - noisy) ** 2) / 2, prox.TV(0.1 * t), np.zeros_like(noisy)),
        lambda x, t: (cp.sum_squares(x - noisy.ravel()) / 2 + 0.1 * t * variation(x, side), []),
        side**2,
    )


def deblurring(rng, real, side=16):
    kernel = np.outer([1, 4, 1], [1, 4, 1]) / 36
    blur = np.array([ndimage.convolve(e.reshape(side, side), kernel).ravel() for e in np.eye(side**2)]).T
    seen = real(blur @ image(side).ravel() + 0.02 * rng.normal(size=side**2))
    f = losses.LeastSquares(linops.Convolution(real(kernel), (side, side)), seen.reshape(side, side))
    return Case(
        lambda t: (f, prox.TV(0.01 * t) + prox.Box(0.21, 0.75), None),
        lambda x, t: (
            cp.sum_squares(blur @ x - seen) / 2 + 0.01 * t * variation(x, side),
            [x >= 0.21, x <= 0.75],
        ),
        side**2,
    )


def portfolio(rng, real):
    factors = rng.normal(size=(200, 10)) / 10
    Q, gains = (
        real(factors @ factors.T + np.diag(rng.uniform(0.01, 0.05, 200))),
        real(rng.normal(size=200) / 20),
    )
    sectors = real(rng.random((5, 200)) < 0.2)

    def ours(t):
        limits = prox.LinearConstraint(sectors, -np.inf, 0.15 * t) + prox.LinearConstraint(
            real(np.ones(200)), 1, 1
        )
        return (
            losses.Quadratic(Q, -gains),
            prox.Translated(prox.L1(0.01), 0.005) + limits + prox.Box(0, 0.05),
            None,
        )

    def theirs(x, t):
        cost = cp.quad_form(x, cp.psd_wrap(Q.astype(float))) / 2 - gains @ x + 0.01 * cp.norm1(x - 0.005)
        return cost, [sectors @ x <= 0.15 * t, cp.sum(x) == 1, x >= 0, x <= 0.05]

    return Case(ours, theirs, 200, 2)


def regression(rng, real, rows, columns):
    A = rng.normal(size=(rows, columns))
    truth = np.repeat(rng.normal(size=columns // 10) * (rng.random(columns // 10) < 0.5), 10)
    return real(A), real(A @ truth + rng.standard_t(3, rows))


def fused_lasso(rng, real):
    (A, b), D = regression(rng, real, 100, 300), sparse.diags([-1.0, 1.0], [0, 1], shape=(299, 300))

    def theirs(x, t):
        z = cp.Variable(299)
        return cp.sum_squares(A @ x - b) / 2 + 2 * cp.norm1(x) + 20 * t * cp.norm1(z), [D @ x == z]

    return Case(
        lambda t: (losses.LeastSquares(A, b), prox.L1(2.0) + prox.Composed(prox.L1(20 * t), D), None),
        theirs,
        300,
    )


def quantile(rng, real):
    A, b = regression(rng, real, 1000, 20)

    def theirs(x, t):
        residual = t * b - A @ x[:-1] - x[-1]
        return cp.sum(cp.maximum(0.9 * residual, -0.1 * residual)) + 5 * cp.norm1(x[:-1]), []

    return Case(lambda t: (losses.Quantile(A, t * b, 0.9, intercept=True), prox.L1(5.0), None), theirs, 21)


def basis_pursuit(rng, real):
    A = real(rng.normal(size=(60, 200)))
    b = real(A @ (rng.normal(size=200) * (rng.random(200) < 0.05)))
    return Case(
        lambda t: (None, prox.L1(1.0) + prox.LinearConstraint(A, t * b, t * b), real(np.zeros(200))),
        lambda x, t: (cp.norm1(x), [A @ x == t * b]),
        200,
    )


def trend_filtering(rng, real):
    times, D = np.linspace(0, 1, 200), np.diff(np.eye(200), 2, axis=0)
    b = real(np.abs(times - 0.3) - 2 * np.maximum(times - 0.7, 0) + 0.05 * rng.normal(size=200))

    def theirs(x, t):
        z = cp.Variable(198)
        return cp.sum_squares(x - b) / 2 + 0.5 * t * cp.norm1(z), [D @ x == z]

    return Case(
        lambda t: (lambda x: jnp.sum((x - b) ** 2) / 2, prox.Composed(prox.L1(0.5 * t), real(D)), 0 * b),
        theirs,
        200,
        1,
    )


def quadratic_programme(rng, real):
    root, G = rng.normal(size=(50, 50)), real(rng.normal(size=(50, 50)))
    Q, c, u, tilt = map(
        real, (root @ root.T / 50 + np.eye(50) / 10, rng.normal(size=50), rng.random(50), root / 10)
    )
    return Case(
        lambda t: (losses.Quadratic(Q, c), prox.LinearConstraint(G + t * tilt, -np.inf, u), None),
        lambda x, t: (cp.quad_form(x, cp.psd_wrap(Q.astype(float))) / 2 + c @ x, [(G + t * tilt) @ x <= u]),
        50,
        1,
    )


def overlapping_groups(rng, real):
    A = real(rng.normal(size=(200, 205)))
    y, groups = (
        np.sign(A[:, :15].sum(axis=1) + rng.normal(size=200)),
        5 * np.arange(40)[:, None] + np.arange(10),
    )
    copies, labels = sparse.eye(205, format="csr")[groups.ravel()], np.repeat(np.arange(40), 10)
    return Case(
        lambda t: (losses.Logistic(A, y), prox.Composed(prox.GroupL1(8 * t, labels), copies), None),
        lambda x, t: (
            cp.sum(cp.logistic(-cp.multiply(y, A @ x))) + 8 * t * sum(cp.norm(x[g]) for g in groups),
            [],
        ),
        205,
    )


def square_root_lasso(rng, real):
    A, b = regression(rng, real, 100, 60)
    return Case(
        lambda t: (None, prox.Composed(prox.Translated(prox.L2(1.0), b), A) + prox.L1(t), real(np.zeros(60))),
        lambda x, t: (cp.norm(A @ x - b) + t * cp.norm1(x), []),
        60,
    )


def support_vectors(rng, real):
    A = real(rng.normal(size=(300, 20)))
    y = np.sign(A[:, 0] + 0.3 + 0.5 * rng.normal(size=300))
    return Case(
        lambda t: (losses.Hinge(A, y, intercept=True) / 2, prox.SquaredL2(t), None),
        lambda x, t: (
            cp.sum(cp.pos(1 - cp.multiply(y, A @ x[:-1] + x[-1]))) / 2 + t * cp.sum_squares(x[:-1]) / 2,
            [],
        ),
        21,
    )


def doubly_stochastic(rng, real):
    """One of the sums is redundant."""
    S, sums = (
        real(rng.normal(size=(12, 12))),
        np.r_[np.kron(np.eye(12), np.ones(12)), np.tile(np.eye(12), 12)],
    )
    h = prox.LinearConstraint(real(sums), 1, 1) + prox.NonNegative()
    return Case(
        lambda t: (lambda x: jnp.sum((x - t * S) ** 2) / 2, h, 0 * S),
        lambda x, t: (cp.sum_squares(x - t * S.ravel()) / 2, [sums @ x == 1, x >= 0]),
        144,
    )


def linear_programme(rng, real):
    A, c = real(rng.random((30, 60))), real(-rng.random(60))
    b, shift = real(A @ rng.random(60)), real(rng.random(30))
    return Case(
        lambda t: (
            lambda x: c @ x,
            prox.LinearConstraint(A, upper=b + t * shift) + prox.NonNegative(),
            0 * c,
        ),
        lambda x, t: (c @ x, [A @ x <= b + t * shift, x >= 0]),
        60,
        1,
    )


_ALL = (
    *(quadratic_programme, quantile, denoising, deblurring, portfolio, fused_lasso, basis_pursuit),
    *(trend_filtering, overlapping_groups, square_root_lasso, support_vectors, doubly_stochastic),
    linear_programme,
)
NAMES = [make.__name__ for make in _ALL]


def case(name, dtype):
    """The data are those that float32 holds exactly, in either precision."""
    return _ALL[NAMES.index(name)](
        np.random.default_rng(0), lambda a: np.asarray(a, np.float32).astype(dtype)
    )


both_ways = pytest.mark.parametrize(
    "solve",
    [functools.partial(jaxprox.solve), functools.partial(jaxprox.solve, scaling=True)],
    ids=["newton", "first order"],
)
"""These problems are small, so `auto` takes Newton steps unless an option of first-order steps is given."""
