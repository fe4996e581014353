"""The ways of calling `solve`: transformations, closures, tolerances, warnings and precision."""

import functools
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxprox
from jaxprox import ConvergenceError, ConvergenceWarning, Status, losses, methods, prox
from tests.driver.support import attempt, compilations, ended, lasso_residual, regression, toy

A, B = regression()
ZERO = np.zeros(2)


def lasso(weight=2.0, b=B, **options):
    return jaxprox.solve(losses.LeastSquares(A, b), prox.L1(weight), **options)


@pytest.mark.x64
@pytest.mark.slow
def test_eager_jit_vmap_and_a_loop_by_hand_agree():
    f, method = losses.Logistic(A, B > 0), methods.Auto()

    def solve(weight):
        return attempt(f, prox.L1(weight), method=method, rtol=0.0, max_steps=40)

    problem, step = jaxprox.Problem(f, prox.L1(0.5)), jax.jit(method.step)
    state = jax.jit(method.init)(problem)
    for _ in range(40):
        state = step(problem, state)
    assert state.num_trials > state.num_steps == 40
    lane = jax.tree.map(lambda leaf: leaf[1], jax.vmap(solve)(np.array([0.1, 0.5, 3.0])))
    for sol in (solve(0.5), jax.jit(solve)(0.5), lane):
        np.testing.assert_allclose(sol.x, state.x, atol=1e-11)
        assert (sol.num_steps, sol.num_trials) == (40, state.num_trials)


@pytest.mark.x64
@pytest.mark.slow
def test_a_bad_lane_fails_at_once_and_harms_no_other():
    targets, weights = np.tile(B, (5, 1)), np.array([2.0, 2.0, 2.0, -1.0, 2.0])
    targets[1, 0], targets[2, 5] = np.nan, np.inf
    tolerances = np.array([1e-9] * 4 + [-1.0])
    sols = jax.vmap(lambda w, b, rtol: lasso(w, b, rtol=rtol))(weights, targets, tolerances)
    alone = lasso(rtol=1e-9)
    assert sols.status.tolist() == [Status.CONVERGED] + [Status.NON_FINITE] * 4
    assert sols.num_steps.tolist() == [alone.num_steps, 0, 0, 0, 0]
    np.testing.assert_allclose(sols.x[0], alone.x, atol=1e-11)
    assert repr(sols).startswith("Solution(1 CONVERGED, 4 NON_FINITE; x: float64[5, 12]")


@pytest.mark.x64
def test_new_data_and_weights_compile_nothing():
    lasso()
    with compilations() as seen:
        for seed, weight in enumerate([1, 2.0, np.float32(0.5), np.float64(3), np.array(4), *range(5, 10)]):
            A, b = regression(seed=seed)
            sol = jaxprox.solve(losses.LeastSquares(A, b), prox.L1(weight), max_steps=1000 + seed)
            assert lasso_residual(A, b, weight, sol.x) <= 1.001 * float(sol.tolerance) < 1e-6
    assert not seen


@pytest.mark.x64
def test_a_closure_is_never_stale_and_compiles_once():
    data = {"b": np.array([3.0, 0.5]), "c": 1.0}

    def f(x):
        return data["c"] * jnp.sum((x - data["b"]) ** 2) / 2

    with compilations() as seen:
        for k in range(10):
            data["b"][0] += 1  # in place
            data["c"] = 1.0 + k
            for function in (f, lambda x: f(x)):
                x = jaxprox.solve(function, prox.L1(0.6), ZERO).x
                np.testing.assert_allclose(x, np.maximum(data["b"] - 0.6 / data["c"], 0), atol=1e-7)
    assert len(seen) == 1


@pytest.mark.medium
@pytest.mark.x64
def test_args_and_aux():
    def f(x, data, kind, power):
        assert kind == "squares"
        residual = x - data["b"]
        return data["c"] * jnp.sum(residual**power), {"residual": residual, "count": 2}

    args = ({"b": np.array([3.0, 0.5]), "c": 0.5}, "squares", 2)
    sol = jaxprox.solve(f, prox.L1(1.0), ZERO, args=args, has_aux=True)
    np.testing.assert_allclose([*sol.x, sol.value, *sol.aux["residual"]], [2, 0, 2.625, -1, -0.5], atol=1e-8)
    assert sol.aux["count"] == 2
    assert lasso().aux is None


@pytest.mark.x64
def test_the_tolerances():
    scale = np.linalg.norm(B @ A)
    absolute, loose, tight = lasso(rtol=0.0, atol=1e-3), lasso(rtol=1e-3), lasso(rtol=1e-12)
    assert absolute.tolerance == 1e-3
    assert loose.tolerance <= 1.001e-3 * scale
    assert tight.tolerance <= 1.001e-12 * scale
    assert loose.num_steps < absolute.num_steps < tight.num_steps
    for sol in (absolute, loose, tight):
        assert lasso_residual(A, B, 2.0, sol.x) - 1e-13 <= sol.residual <= sol.tolerance


def test_a_concrete_failure_warns_at_the_caller_or_raises():
    with pytest.warns(ConvergenceWarning, match="MAX_STEPS.*Raise `max_steps`") as caught:
        sol = lasso(max_steps=3)
    assert [warning.filename for warning in caught] == [__file__]
    assert not sol.converged
    assert repr(sol).startswith("Solution(MAX_STEPS after 3 steps")
    assert Status.MAX_STEPS.message in repr(sol)
    with pytest.raises(ConvergenceError, match="MAX_STEPS"):
        lasso(max_steps=3, throw=True)


@pytest.mark.x64
@pytest.mark.slow
def test_a_traced_failure_raises_only_with_throw():
    def solve(steps, throw):
        return jaxprox.solve(
            toy, None, 0.0, args=(3.0,), method="ista", lipschitz=2, max_steps=steps, throw=throw
        )

    with warnings.catch_warnings(action="error"):
        assert ended(jax.jit(solve, static_argnums=1)(3, False)) == "MAX_STEPS"
    checked = jax.jit(lambda steps: solve(steps, True).x)
    np.testing.assert_allclose(checked(100), 3)
    with pytest.raises(Exception, match="ConvergenceError: The solve ended with MAX_STEPS"):
        checked(3).block_until_ready()
    with pytest.raises(Exception, match=r"1 of 2 solves failed\. Number 1 ended with MAX_STEPS"):
        jax.vmap(checked)(np.array([100, 3])).block_until_ready()


@pytest.mark.slow
def test_with_x64_off_double_data_are_solved_in_single_precision():
    expected = lasso().x
    with jax.enable_x64(False), warnings.catch_warnings(action="error"):
        plain = functools.partial(lambda x, A, b: toy(A @ x, b), A=A, b=B)
        for sol in (lasso(), jaxprox.solve(plain, prox.L1(2.0), np.zeros(12))):
            assert {leaf.dtype.name for leaf in jax.tree.leaves(sol)} <= {"float32", "int32", "bool"}
            np.testing.assert_allclose(sol.x, expected, atol=1e-4)


@pytest.mark.medium
@pytest.mark.quick(1)
@pytest.mark.parametrize("half", [np.float16, jnp.bfloat16])
def test_half_precision_is_solved_in_single(half):
    design, b = A.astype(half), B.astype(half)
    sol = jaxprox.solve(losses.LeastSquares(design, b), prox.L1(2.0), np.zeros(12, half))
    assert sol.x.dtype == np.float32
    assert lasso_residual(design, b, 2.0, sol.x) < 1e-3
    x = jaxprox.solve(toy, prox.L1(1.0), np.zeros(2, half), args=(np.float32([3, 0.5]),)).x
    assert x.dtype == np.float32
    np.testing.assert_allclose(x, [2, 0], atol=1e-5)


def test_every_status_says_what_happened():
    assert [status.value for status in Status] == list(range(7))
    assert len({status.message for status in Status}) == 7
