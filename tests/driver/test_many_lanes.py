"""Batches large enough for steps without cached gradients, and for working sets on a shared Gram matrix."""

import os
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit

import jaxprox
from jaxprox import Status, losses, prox
from jaxprox.numerics.reductions import sums
from jaxprox.results.paths import FastPath
from jaxprox.solvers.working_sets.shared_gram import best_columns
from tests.driver.designs import design, violation
from tests.sampling import sampled

A = design(24, 96)[0] * np.geomspace(0.1, 10, 96)
SIGNALS = np.random.default_rng(1).normal(size=(70, 24))


@pytest.fixture
def one_device(monkeypatch):
    monkeypatch.setattr(jax, "device_count", lambda: 1)


def used_working_sets(sols):
    return bool(np.all(sols._paths & FastPath.WORKING_SETS.value))


@pytest.mark.parametrize("columns", [100, 2048])
def test_the_best_columns_are_those_of_a_stable_sort(columns):
    values = np.float32([np.inf, 0, -0.0, np.nan, *np.geomspace(1e-30, 1e15, 60)])
    scores = np.random.default_rng(0).choice(values, (5, columns))
    scores[0, 7:] = 0
    found = jax.vmap(lambda row: best_columns(row, 48))(scores)
    assert np.array_equal(found, np.argsort(-np.where(scores > 0, scores, 0), kind="stable")[:, :48])


@pytest.mark.x64
@pytest.mark.parametrize("lanes", [2, 200])
def test_lanes_have_their_own_sums_beside_a_shared_one(lanes):
    own = np.random.default_rng(0).normal(size=(3, lanes, 4, 6))
    own[1, 1, 2, 3] = np.nan
    found = jax.vmap(jax.vmap(lambda x: sums(x, own[0, 0], x * x)))(own)
    for total, terms in zip(found, np.broadcast_arrays(own, own[0, 0], own**2), strict=True):
        assert_allclose(total, terms.sum(axis=(2, 3)), atol=1e-13)


@pytest.mark.slow
@pytest.mark.float32
@pytest.mark.parametrize("start", [0.0, 1e-25])
def test_a_start_that_the_compiler_knows_has_a_finite_norm(start):
    def fit(b):
        f = lambda x: jnp.sum((x - b) ** 2) / 2  # noqa: E731
        return jaxprox.solve(f, prox.Custom(lambda v, step: v), jnp.full(100, start, "f"))

    targets = np.linspace(1, 2, 128, dtype="f")
    sols = jax.jit(jax.vmap(fit))(targets)
    assert sols.converged.all()
    assert_allclose(sols.x[:, 0], targets, rtol=1e-5)


@pytest.mark.x64
@pytest.mark.slow
def test_narrow_rounds_reach_every_lane(one_device):
    signals = np.random.default_rng(2).normal(size=(301, 24))
    fit = lambda b: jaxprox.solve(losses.LeastSquares(A[:, ::8], b), method="fista", scaling=True)  # noqa: E731
    sols = jax.jit(jax.vmap(fit))(signals)
    assert sols.converged.all()
    assert_allclose(sols.x, signals @ np.linalg.pinv(A[:, ::8]).T, atol=1e-5)


def test_lanes_of_every_difficulty_on_working_sets(one_device):
    def fit(b, weight, steps):
        f = lambda x: jnp.sum((A.astype("f") @ x - b) ** 2) / 2  # noqa: E731
        return jaxprox.solve(f, prox.L1(weight), jnp.zeros(96, "f"), max_steps=steps)

    signals, weights = SIGNALS.astype("f"), np.geomspace(300, 0.3, 70, dtype="f")
    steps = np.full(70, 20_000, np.int32)
    signals[0], signals[1, 3], weights[2], steps[-3:] = 0, np.nan, 0, (0, 1, 7)
    sols = jax.device_get(jax.jit(jax.vmap(fit))(signals, weights, steps))
    assert used_working_sets(sols)
    assert list(sols.status) == [0, Status.NON_FINITE, *[Status.CONVERGED] * 65, *[Status.MAX_STEPS] * 3]
    assert list(sols.num_steps[-3:]) == [0, 1, 7] and sols.num_steps[1] == 0
    for lane in [0, *range(2, 67)]:
        x, b = np.float64(sols.x[lane]), signals[lane]
        assert violation(x, (A @ x - b) @ A, weights[lane]) <= 1e-5 * np.linalg.norm(b @ A)


@pytest.mark.x64
@pytest.mark.slow
@sampled("case", ["intercept", "groups", "weakly convex", "own weights"], quick=["intercept"])
def test_each_lane_matches_its_own_solve(case, one_device):
    def fit(b):
        f = losses.LeastSquares(
            A + (case == "intercept"),
            b,
            intercept=case == "intercept",
            weights=1 + b**2 if case == "own weights" else None,
        )
        terms = {
            "groups": prox.GroupL1(9.0, groups=np.arange(96) // 3),
            "weakly convex": prox.MCP(9.0, 500.0),
        }
        return jaxprox.solve(f, terms.get(case, prox.ElasticNet(5.0, 0.1)))

    batch, alone = jax.jit(jax.vmap(fit))(SIGNALS), jax.jit(fit)
    assert batch.converged.all() and used_working_sets(batch) == (case != "own weights")
    assert_allclose(batch.value, [alone(b).value for b in SIGNALS], rtol=1e-10)


@pytest.mark.x64
@pytest.mark.slow
def test_many_lanes_of_a_convex_loss_end_with_a_true_certificate():
    def fit(y, steps):
        return jaxprox.solve(losses.Logistic(A[:, ::8], y), prox.Box(-1.0, 1.0), max_steps=steps)

    labels, run = SIGNALS[:68] > 0, jax.jit(jax.vmap(fit, (0, None)))
    for steps in (9, 20_000):
        sols = jax.device_get(run(labels, steps))
        gradient = (expit(sols.x @ A[:, ::8].T) - labels) @ A[:, ::8]
        least = np.linalg.norm(np.where((abs(sols.x) == 1) & (gradient * sols.x < 0), 0, gradient), axis=1)
        assert (least <= sols.residual * (1 + 1e-4) + 1e-13).all()
        assert sols.converged.all() if steps > 9 else (sols.num_steps == 9).all()


@pytest.mark.x64
@pytest.mark.slow
def test_lanes_may_differ_in_an_option_alone(one_device):
    def fit(first):
        return jaxprox.solve(losses.LeastSquares(A[:, ::8], SIGNALS[0]), initial_lipschitz=first).x

    exact = np.linalg.lstsq(A[:, ::8], SIGNALS[0])[0]
    assert_allclose(jax.vmap(fit)(np.geomspace(1, 1e4, 64)), np.tile(exact, (64, 1)), atol=1e-6)


@pytest.mark.x64
@pytest.mark.slow
def test_a_batch_on_working_sets_can_be_continued(one_device):
    wide = design(24, 520)[0]
    run = jax.vmap(lambda b, x0, w: jaxprox.solve(losses.LeastSquares(wide, b), prox.L1(w), x0), (0, 0, None))
    sols = run(SIGNALS, run(SIGNALS, np.zeros((70, 520)), 4.0).state, 3.0)
    assert sols.converged.all()
    assert max(violation(x, (wide @ x - b) @ wide, 3.0) for x, b in zip(sols.x, SIGNALS, strict=True)) < 1e-6


@pytest.mark.x64
@pytest.mark.slow
@pytest.mark.parametrize("term", [prox.Nuclear(0.5), prox.PSDCone()], ids=["svd", "eigh"])
def test_two_cores_get_no_batched_factorisation(term, one_device, monkeypatch):
    """Two of those at once can hang."""
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: {0, 1}, raising=False)

    def total(b):
        return jaxprox.solve(lambda x: jnp.sum((x - b) ** 2), term, jnp.zeros((7, 7))).x.sum()

    text = jax.jit(jax.vmap(jax.grad(total))).lower(np.ones((20, 7, 7))).as_text()
    operands = re.findall(r"custom_call @lapack.*: \(tensor<(\w+)>", text)
    assert set(operands) == {"7x7xf64"}


@pytest.mark.medium
@pytest.mark.quick(1)
@pytest.mark.parametrize("platform", ["cuda", "tpu"])
def test_an_accelerator_gets_wide_products_and_no_loop_over_lanes(platform, one_device, monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: platform)

    def total(matrix, signals):
        code = lambda b: jaxprox.solve(losses.LeastSquares(matrix, b), prox.L1(1.0)).x  # noqa: E731
        return jnp.sum(jax.vmap(code)(signals))

    shapes = [jax.ShapeDtypeStruct(shape, "f") for shape in ((24, 96), (1000, 24))]
    text = jax.export.export(jax.jit(jax.grad(total)), platforms=[platform])(*shapes).mlir_module()
    products = [line for line in text.splitlines() if "dot_general" in line and "24x96xf32" in line]
    widths = {re.search(r"-> tensor<(.*)xf32>", line)[1] for line in products}
    batched = {width for width in widths if re.search("125|250|1000", width)}
    assert batched and widths - batched <= {"96", "24", "24x96", "96x24"}
    assert not re.search(r"dynamic_slice.*-> tensor<1x24xf32>", text)  # no lane's signal is taken alone
