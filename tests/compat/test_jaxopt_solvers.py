"""The same programs through JAXopt and through the drop-in."""

import re
from pathlib import Path

import jax
import jax.numpy as jnp
import jaxopt as theirs
import numpy as np
import optax
import pytest
from jax.flatten_util import ravel_pytree
from sklearn.datasets import load_diabetes
from sklearn.linear_model import Lasso

from jaxprox import ConvergenceWarning
from jaxprox.compat import jaxopt as ours

pytestmark = pytest.mark.lenient

rng = np.random.default_rng(0)
A, B = rng.normal(size=(12, 6)), rng.normal(size=12)
DATA, ZERO, LAM = (A, B), np.zeros(6), 1.0
STEP = 1 / np.linalg.norm(A, 2) ** 2


def squares(x, data):
    return 0.5 * jnp.sum((data[0] @ x - data[1]) ** 2)


def lasso(library, **options):
    return library.ProximalGradient(squares, library.prox.prox_lasso, **options)


def agree(program, atol=1e-12):
    mine, other = program(ours), program(theirs)
    np.testing.assert_allclose(ravel_pytree(mine)[0], ravel_pytree(other)[0], atol=atol, equal_nan=False)
    return mine


def exact_lasso(matrix=A, target=B, lam=LAM):
    """The solution and its derivative in λ, from the closed form on the support that ISTA finds."""
    x, step = np.zeros(matrix.shape[1]), 1 / np.linalg.norm(matrix, 2) ** 2
    for _ in range(20_000):
        v = x - step * matrix.T @ (matrix @ x - target)
        x = np.sign(v) * np.maximum(abs(v) - step * lam, 0)
    slope, support = np.zeros_like(x), x != 0
    slope[support] = -np.linalg.solve(matrix[:, support].T @ matrix[:, support], np.sign(x[support]))
    return x, slope


SOLUTION, SLOPE = exact_lasso()


@pytest.mark.medium
@pytest.mark.x64
def test_the_error_is_a_certificate_within_the_absolute_tolerance():
    for tol in (1e-1, 1e-3, 1e-10):
        x, state = lasso(ours, tol=tol).run(ZERO, hyperparams_prox=LAM, data=DATA)
        gradient = A.T @ (A @ x - B)
        least = np.where(x == 0, np.maximum(abs(gradient) - LAM, 0), gradient + LAM * np.sign(x))
        assert np.linalg.norm(least) <= state.error + 1e-14 and state.error <= tol
    np.testing.assert_allclose(x, SOLUTION, atol=1e-9)
    agree(lambda library: lasso(library, tol=1e-10).run(ZERO, LAM, DATA).params, atol=1e-7)


def test_a_run_may_stop_at_maxiter_without_a_warning():
    state = lasso(ours, maxiter=3).run(ZERO, LAM, DATA).state
    assert state.iter_num == 3 and state.error > 1e-3
    x, state = lasso(ours, maxiter=0).run(ZERO + 1, LAM, DATA)
    assert (x == 1).all() and state.iter_num == 0 and state.error == np.inf


def test_failures_give_nan_and_a_warning():
    for solver, data in ((lasso(ours), (A, B * np.nan)), (lasso(ours, stepsize=100.0), DATA)):
        with pytest.warns(ConvergenceWarning, match="NaN"):
            x, state = solver.run(ZERO, LAM, data)
        assert np.isnan(x).all() and np.isnan(state.error)


@pytest.mark.x64
@pytest.mark.parametrize(
    "options",
    [
        {"stepsize": STEP},
        {"stepsize": lambda k: STEP * jnp.array([3, 2, 1])[k % 3] / 3, "acceleration": False},
    ],
    ids=["fista", "ista with a schedule"],
)
def test_given_steps_have_jaxopts_iterates_and_update_goes_on_from_run(options):
    def program(library):
        solver = lasso(library, maxiter=9, tol=0.0, **options)
        x, state = solver.run(ZERO, LAM, DATA)
        y, later = solver.update(x, state, LAM, DATA)
        return x, y, state._replace(error=None), later._replace(error=None)

    agree(program)


@pytest.mark.medium
def test_a_schedule_that_reaches_zero_ends_the_run():
    schedule = optax.linear_schedule(STEP, 0.0, 5)
    x, state = lasso(ours, stepsize=schedule).run(ZERO, LAM, DATA)
    assert state.iter_num == 5
    np.testing.assert_allclose(
        x, lasso(theirs, stepsize=schedule, maxiter=5).run(ZERO, LAM, DATA).params, atol=1e-7
    )


@pytest.mark.medium
@pytest.mark.x64
@pytest.mark.parametrize("options", [{}, {"acceleration": False, "decrease_factor": 0.7}])
def test_update_with_a_line_search_has_jaxopts_iterates_on_changing_data(options):
    def program(library):
        solver = lasso(library, **options)
        x, state, seen = ZERO, solver.init_state(ZERO, LAM), []
        for k in range(6):
            x, state = solver.update(x, state, hyperparams_prox=LAM, data=(A[k : k + 6], B[k : k + 6]))
            seen.append((x, state._replace(error=None)))
        return seen, solver.optimality_fun(x, LAM, DATA), solver.l2_optimality_error(x, LAM, data=DATA)

    agree(program)


@pytest.mark.x64
def test_updates_in_a_scan_converge_stay_finite_and_differentiate():
    solver = lasso(ours, acceleration=False)

    def last(lam):
        def step(carry, _):
            return solver.update(*carry, lam, DATA), None

        return jax.lax.scan(step, ours.OptStep(ZERO, solver.init_state(ZERO, lam)), length=1500)[0]

    run = jax.jit(lambda lam: (last(lam), jax.grad(lambda lam: last(lam).params.sum())(lam)))
    (x, state), slope = run(LAM)
    np.testing.assert_allclose(x, SOLUTION, atol=1e-12)
    np.testing.assert_allclose(slope, SLOPE.sum(), rtol=1e-6)
    assert state.error < 1e-10
    (x, state), _ = run(1e3)
    assert (x == 0).all() and np.isfinite(state.stepsize)


@pytest.mark.x64
@pytest.mark.slow
def test_pytrees_own_prox_own_gradient_and_aux_with_derivatives():
    def fun(params, matrix, target):
        residual = matrix @ params["w"] + params["b"] - target
        return 0.5 * residual @ residual, residual

    def with_gradient(params, matrix, target):
        value, residual = fun(params, matrix, target)
        return (value, residual), {"w": residual @ matrix, "b": residual.sum()}

    def program(library):
        def own(params, lam, scaling=1.0):
            return {"w": library.prox.prox_lasso(params["w"], lam, scaling), "b": params["b"]}

        solver = library.ProximalGradient(fun, own, with_gradient, True, tol=1e-10, maxiter=2000)

        def outer(lam, target):
            params, state = solver.run({"w": ZERO, "b": 0.0}, lam, A, target=target)
            return jnp.sum(params["w"] ** 2) + params["b"], (params, state.aux)

        return jax.jit(jax.grad(outer, (0, 1), has_aux=True))(LAM, B)

    agree(program, atol=1e-5)


@pytest.mark.x64
@pytest.mark.slow
def test_projected_gradient_under_vmap_and_grad():
    def program(library):
        solver = library.ProjectedGradient(squares, library.projection.projection_simplex, tol=1e-10)

        def outer(total):
            x = solver.run(ZERO, hyperparams_proj=total, data=DATA).params
            return x @ np.arange(6.0)

        return jax.jit(jax.vmap(jax.value_and_grad(outer)))(np.array([0.5, 2.0]))

    agree(program, atol=1e-5)


@pytest.mark.medium
@pytest.mark.x64
def test_a_nonconvex_set_finds_the_leading_eigenvector():
    solver = ours.ProjectedGradient(
        lambda x: -jnp.sum((A @ x) ** 2), ours.projection.projection_l2_sphere, tol=1e-9
    )
    x = solver.run(ZERO + 1).params
    np.testing.assert_allclose(abs(x), abs(np.linalg.svd(A)[2][0]), atol=1e-8)


@pytest.mark.x64
@pytest.mark.slow
def test_a_loose_or_cut_run_has_the_derivative_of_the_exact_solution():
    """After three steps the support exceeds the number of samples, so the formula is singular there."""
    wide, target = rng.normal(size=(8, 30)), rng.normal(size=8)

    @jax.jit
    def run(maxiter, matrix):
        return jax.jvp(
            lambda lam: lasso(ours, maxiter=maxiter).run(np.zeros(30), lam, (matrix, target)).params,
            (0.5,),
            (1.0,),
        )

    for maxiter in (500, 3):
        x, slope = run(maxiter, wide)
        np.testing.assert_allclose(slope, exact_lasso(wide, target, 0.5)[1], atol=1e-8)
    assert np.count_nonzero(x) > 8
    assert np.isnan(run(500, np.tile(wide[:, :15], 2))[1]).any()  # the solution is not unique


@pytest.mark.slow
def test_a_derivative_far_from_the_solution_warns():
    curvature = np.logspace(-9, 0, 50)

    def outer(target):
        solver = ours.ProximalGradient(lambda x: 0.5 * curvature @ x**2 - target * x.sum(), maxiter=5)
        return solver.run(np.zeros(50), None).params[-1]

    with pytest.warns(ConvergenceWarning, match="approximate"):
        slope = jax.block_until_ready(jax.grad(outer)(1.0))
        jax.effects_barrier()
    np.testing.assert_allclose(slope, 1.0, rtol=1e-6)


@pytest.mark.medium
@pytest.mark.x64
def test_a_projection_with_only_a_reverse_mode():
    @jax.custom_vjp
    def clipped(x, top):
        return jnp.minimum(x, top)

    def backward(inside, given):
        return jnp.where(inside, given, 0), jnp.sum(jnp.where(inside, 0, given))

    clipped.defvjp(lambda x, top: (clipped(x, top), x < top), backward)

    def slopes(library):
        def outer(top, scale):
            solver = library.ProjectedGradient(
                lambda x, scale: jnp.sum((DATA[0] @ x - scale * DATA[1]) ** 2), clipped, tol=1e-10
            )
            return jnp.sum(solver.run(ZERO, top, scale).params ** 2)

        return jax.jit(jax.vmap(jax.grad(outer, (0, 1)), (0, None)))(jnp.array([0.0, 0.05]), 1.0)

    np.testing.assert_allclose(slopes(ours), slopes(theirs), rtol=1e-3, atol=1e-8)


@pytest.mark.medium
@pytest.mark.x64
def test_the_gradient_can_be_exported():
    def outer(lam):
        solver = ours.ProximalGradient(lambda x: 0.5 * (x - 3.0) ** 2, ours.prox.prox_lasso, tol=1e-10)
        return solver.run(0.0, lam).params ** 2

    exported = jax.export.export(jax.jit(jax.grad(outer)))(1.0)
    np.testing.assert_allclose(exported.call(1.0), -4.0)


@pytest.mark.slow
def test_closures_and_second_derivatives_which_jaxopt_refuses():
    def outer(b):
        solver = ours.ProximalGradient(lambda x: 0.5 * (x - b) ** 2, ours.prox.prox_lasso)
        return solver.run(0.0, 1.0).params ** 2

    np.testing.assert_allclose(jax.jit(jax.hessian(outer))(3.0), 2.0)


@pytest.mark.medium
@pytest.mark.x64
def test_unrolled_derivatives_match_in_the_weight_the_start_and_the_stepsize():
    def program(library):
        def outer(lam, start, step):
            solver = lasso(library, stepsize=lambda _: step, maxiter=7, tol=0.0, implicit_diff=False)
            return jnp.sum(solver.run(start, lam, DATA).params ** 2)

        return jax.jit(jax.value_and_grad(outer, (0, 1, 2)))(LAM, ZERO + 0.1, STEP)

    agree(program)


@pytest.mark.x64
@pytest.mark.slow
def test_unrolled_derivative_with_a_line_search():
    solver = lasso(ours, implicit_diff=False, tol=1e-9)
    slope = jax.jit(jax.grad(lambda lam: solver.run(ZERO, lam, DATA).params.sum()))(LAM)
    np.testing.assert_allclose(slope, SLOPE.sum(), rtol=1e-5)


@pytest.mark.x64
@pytest.mark.slow
def test_float32_with_an_unreachable_tolerance_under_strict_promotion():
    solver, single = lasso(ours, tol=1e-12, maxiter=10**6), np.float32

    def outer(lam):
        x, state = solver.run(single(ZERO), lam, (single(A), single(B)))
        return x.sum(), (state, solver.update(x, state, lam, (single(A), single(B))))

    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        slope, (state, (x, later)) = jax.jit(jax.grad(outer, has_aux=True))(single(LAM))
    assert jax.tree.map(jax.typeof, state) == jax.tree.map(jax.typeof, later) and x.dtype == single
    assert 1e-12 < state.error < 1e-4 and state.iter_num < 1000
    np.testing.assert_allclose(x, SOLUTION, atol=1e-5)
    np.testing.assert_allclose(slope, SLOPE.sum(), rtol=1e-4)


@pytest.mark.medium
def test_verbose_prints_each_step_and_fun_may_give_the_gradient(capsys):
    options = {"acceleration": False, "verbose": True, "maxiter": 2, "jit": False, "unroll": True}
    solver = ours.ProximalGradient(jax.value_and_grad(squares), ours.prox.prox_lasso, True, **options)
    x = solver.run(ZERO, LAM, DATA).params
    jax.effects_barrier()
    assert capsys.readouterr().out.count("Iter") == 2
    assert squares(x, DATA) + LAM * abs(x).sum() < squares(ZERO, DATA)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"maxiter": -1}, "`maxiter`"),
        ({"maxiter": 2.5}, "`maxiter`"),
        ({"tol": np.nan}, "`tol`"),
        ({"decrease_factor": 1.0}, "`decrease_factor`"),
        ({"stepsize": np.ones(2)}, "`stepsize`"),
        ({"stepsize": lambda k: 0.0}, "`stepsize`"),
        ({"prox": 0.1}, "`prox`"),
        ({"value_and_grad": True}, r"\(value, gradient\)"),
        ({"value_and_grad": lambda x, data: (0.0, x[:1])}, "shape"),
    ],
)
def test_bad_options_raise(options, words):
    with pytest.raises((TypeError, ValueError), match=words):
        ours.ProximalGradient(squares, **options).run(ZERO, None, DATA)


def test_the_package_does_not_import_jaxopt():
    sources = "".join(path.read_text("utf-8") for path in Path(ours.__file__).parents[2].rglob("*.py"))
    assert "class ProximalGradient" in sources and not re.search(r"^\s*(from|import) jaxopt", sources, re.M)


@pytest.mark.xla
@pytest.mark.slow
def test_a_run_and_its_gradient_on_raw_data_in_float32():
    X, y = load_diabetes(return_X_y=True, scaled=False)
    X, y = X - X.mean(axis=0), y - y.mean()

    def fitted(weight):
        solver = ours.ProximalGradient(lambda w: jnp.mean((X @ w - y) ** 2) / 2, ours.prox.prox_lasso)
        w = solver.run(jnp.zeros(10), weight).params
        return w.sum(), w

    slope, w = jax.grad(fitted, has_aux=True)(20.0)
    exact = Lasso(20.0, fit_intercept=False, tol=1e-12).fit(X, y).coef_
    used = X[:, exact != 0]
    np.testing.assert_allclose(w, exact, atol=1e-3)
    np.testing.assert_allclose(
        slope, -np.linalg.solve(used.T @ used / len(y), np.sign(exact[exact != 0])).sum(), rtol=1e-3
    )
