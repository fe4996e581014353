"""Continuing from `sol.state`."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxprox
from jaxprox import losses, prox
from tests.driver.support import attempt, ended, lasso_residual, regression

A, B = regression()
LASSO = losses.LeastSquares(A, B), prox.L1(2.0)


def through_a_file(state, like, file):
    jaxprox.save_state(file, state)
    return jaxprox.load_state(file, like)


@pytest.mark.quick(1)
@pytest.mark.parametrize(
    ("f", "method"),
    [
        (LASSO[0], "auto"),
        (losses.LeastSquares(A.astype(np.float32), B), "sr2_fista"),
        (losses.Logistic(A, B > 0, intercept=True), "auto"),
    ],
    ids=["lasso", "single", "logistic"],
)
def test_a_run_in_pieces_has_the_same_iterates(f, method, tmp_path):
    def run(start, steps):
        return attempt(f, prox.L1(2.0), start, method=method, max_steps=steps)

    whole, like = run(None, 24), jax.eval_shape(lambda: run(None, 1).state)
    sol = run(None, 7)
    for steps in (1, 0, 10):
        sol = run(sol.state, steps)
    sol = run(through_a_file(sol.state, like, tmp_path / "state.npz"), 6)
    assert (ended(sol), sol.num_steps, sol.num_trials) == ("MAX_STEPS", 24, whole.num_trials)
    np.testing.assert_allclose(np.hstack(sol.x), np.hstack(whole.x), rtol=0, atol=50 * np.finfo(f.dtype).eps)
    done, direct = run(sol.state, 1000), run(None, 1000)
    assert done.converged
    np.testing.assert_allclose(done.tolerance, direct.tolerance, rtol=0.5)
    assert run(done.state, 1000).num_steps <= done.num_steps + 10


@pytest.mark.x64
@pytest.mark.slow
def test_a_run_on_working_sets_resumes_too(tmp_path):
    f = losses.LeastSquares(*regression(30, 600))

    def run(start, steps):
        return attempt(f, prox.L1(2.0), start, max_steps=steps)

    whole = run(None, 20_000)
    first = run(None, int(whole.num_steps) // 2)
    sol = run(through_a_file(first.state, first.state, tmp_path / "state.npz"), 20_000)
    assert (ended(first), ended(sol), sol.num_steps) == ("MAX_STEPS", "CONVERGED", whole.num_steps)
    np.testing.assert_allclose(sol.x, whole.x, rtol=0, atol=1e-12)


@pytest.mark.medium
@pytest.mark.x64
def test_a_state_from_other_data_is_only_a_warm_start():
    state = jaxprox.solve(*LASSO).state
    for (design, b), weight in [(regression(seed=1), 2.0), ((A, B), 9.0), ((1e-4 * A, 1e-4 * B), 1e-8)]:
        sol = jaxprox.solve(losses.LeastSquares(design, b), prox.L1(weight), state)
        assert lasso_residual(design, b, weight, sol.x) <= 1e-7 * np.linalg.norm(b @ design)
    assert ended(attempt(losses.LeastSquares(A, np.nan * B), prox.L1(2.0), state)) == "NON_FINITE"


@pytest.mark.medium
@pytest.mark.x64
def test_a_state_from_another_term_gives_that_terms_solution():
    f, groups = losses.LeastSquares(A * np.logspace(-1, 1, 12), B), np.arange(12) // 4
    sol = jaxprox.solve(f, prox.GroupL1(2.0, groups), jaxprox.solve(f, prox.L1(2.0)).state)
    design, x = A * np.logspace(-1, 1, 12), np.asarray(sol.x)
    u = (x - (design @ x - B) @ design).reshape(3, 4)
    shrunk = u * np.maximum(1 - 2 / np.linalg.norm(u, axis=1, keepdims=True), 0)
    np.testing.assert_allclose(x, shrunk.ravel(), atol=1e-5)


@pytest.mark.x64
def test_a_state_that_does_not_fit_is_refused():
    sol = jaxprox.solve(*LASSO)
    with pytest.raises(TypeError, match=r"`x0` is a Solution. Pass `sol.x`"):
        jaxprox.solve(*LASSO, sol)
    for f, h, options in [
        (*LASSO, {"method": "sr2_fista"}),
        (losses.LeastSquares(A[:9], B[:9]), LASSO[1], {}),
        (losses.Huber(A, B), LASSO[1], {}),
        (LASSO[0], prox.TV1D(1.0), {}),
    ]:
        with pytest.raises(ValueError, match="does not belong to this method"):
            jaxprox.solve(f, h, sol.state, **options)
    with pytest.raises(ValueError, match="another precision"):
        jaxprox.solve(losses.LeastSquares(A.astype(np.float32), B), LASSO[1], sol.state)


@pytest.mark.medium
@pytest.mark.lenient
@pytest.mark.quick(1)
@pytest.mark.parametrize(
    ("method", "robust", "columns"),
    [("auto", False, 12), ("fista", True, 12), ("rpf_sfista", False, 12), ("auto", False, 600)],
)
def test_a_state_from_other_units_is_as_good_a_start_as_its_x(method, robust, columns):
    @jax.jit
    def run(A, b, weight, x0):
        f = (lambda x: jnp.sum(jnp.sqrt(1 + (A @ x - b) ** 2))) if robust else losses.LeastSquares(A, b)
        return jaxprox.solve(f, prox.L1(weight), x0, method=method)

    problems, weight = [], 2 if columns < 100 else 50  # a wide lasso at 2 is beyond float32 steps
    for seed, (u, v) in enumerate(itertools.product((1e-4, 1, 1e4), (1e-3, 1, 1e3))):
        design, b = regression(n=columns, dtype=np.float32, seed=seed)
        design *= np.geomspace(1, 10, columns, dtype=np.float32)
        problems.append((u * design, v * b, np.float32(weight * u * (min(v, 1) if robust else v))))
    earlier = [run(*problem, np.zeros(columns, "f")) for problem in problems]
    others = list(itertools.permutations(range(len(problems)), 2))
    from_x, from_state = (
        np.array([run(*problems[new], starts[old]).converged for old, new in others])
        for starts in ([sol.state.x for sol in earlier], [sol.state for sol in earlier])
    )
    # A third of the robust fits are all but nonsmooth, and reach the precision limit even from zero.
    assert from_x.mean() > 2 / 3 and (from_state == from_x).all()
