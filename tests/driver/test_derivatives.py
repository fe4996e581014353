"""Derivatives against closed forms, in every order of transformation, and when they fail."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from jax.experimental.sparse import BCOO
from numpy.testing import assert_allclose

import jaxprox
from jaxprox import linops, losses, prox
from tests.driver.designs import design, lasso_slope

A, B = design(12, 20)
LASSO = losses.LeastSquares(A, B)


def toy(b, weight, **options):
    return jaxprox.solve(lambda x: (x - b) ** 2 / 2, prox.L1(weight), jnp.zeros_like(b), **options)


@pytest.mark.medium
@pytest.mark.x64
@pytest.mark.quick(1)
@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_a_closure_both_modes_and_second_order(dtype):
    def all_of_them(b, weight):
        both = lambda w: jnp.stack([(sol := toy(b, w)).x ** 2, sol.value])  # noqa: E731
        return jax.grad(lambda b: toy(b, weight).x)(b), jax.jacfwd(both)(weight), jax.hessian(both)(weight)

    in_b, first, second = jax.jit(all_of_them)(*np.array([3, 1], dtype))
    assert_allclose([in_b, *first, *second], [1, -4, 2, 2, -1], rtol=1e-5 if dtype == "float32" else 1e-8)


@pytest.mark.slow
def test_a_group_at_zero():
    b = np.array([[3.0, 4.0], [0.0, 0.0]])
    total = lambda w: jaxprox.solve(losses.LeastSquares(np.eye(2), b), prox.GroupL1(w, axis=1)).x.sum()  # noqa: E731
    assert_allclose(jax.grad(total)(1.0), -1.4)


@pytest.mark.x64
@pytest.mark.quick(1)
@pytest.mark.parametrize("method", ["auto", "sr2_fista", "greedy_fista"])
def test_the_lasso_at_any_scale_of_the_objective(method):
    @jax.jit
    def slope(factor):
        return jax.jvp(
            lambda w: jaxprox.solve(factor * LASSO, prox.L1(factor * w), method=method).x, (1.0,), (1.0,)
        )

    for factor in (1e-8, 1.0, 1e8):
        x, change = slope(factor)
        assert_allclose(change, lasso_slope(A, x), rtol=1e-8, atol=1e-11)


@pytest.mark.x64
@pytest.mark.slow
@pytest.mark.parametrize("sparse", [False, True])
def test_on_the_support_of_a_wide_problem_with_uneven_columns(sparse):
    wide, b = design(30, 600)
    wide = wide * (abs(wide) > sparse) * np.logspace(-1, 1, 600)
    f = losses.LeastSquares(scipy.sparse.csr_array(wide) if sparse else wide, b)
    probe = np.random.default_rng(0).normal(size=600)
    change, x = jax.grad(lambda w: ((x := jaxprox.solve(f, prox.L1(w)).x) @ probe, x), has_aux=True)(10.0)
    assert_allclose(change, lasso_slope(wide, x) @ probe, rtol=1e-8)


@pytest.mark.x64
@pytest.mark.slow
def test_the_value_in_dense_data_sparse_values_and_weights():
    pattern = BCOO.fromdense(A).indices

    def value(matrix, entries, weights):
        f = losses.LeastSquares(matrix, B, weights=weights) + losses.LeastSquares(
            BCOO((entries, pattern), shape=A.shape), B
        )
        sol = jaxprox.solve(f, prox.L1(1.0))
        return sol.value, sol.x

    (in_matrix, in_entries, in_weights), x = jax.grad(value, (0, 1, 2), has_aux=True)(
        A, A.ravel(), np.ones(12)
    )
    residual = A @ np.asarray(x) - B
    assert_allclose([in_matrix, in_entries.reshape(A.shape)], [np.outer(residual, x)] * 2, atol=1e-8)
    assert_allclose(in_weights, residual**2 / 2, atol=1e-8)


@pytest.mark.medium
@pytest.mark.x64
def test_an_operator_parameter():
    def x(kernel):
        blur = linops.Convolution(kernel, (12,), "periodic")
        return jaxprox.solve(losses.LeastSquares(blur, B), prox.SquaredL2(0.5), rtol=1e-13).x

    kernel, move = np.array([0.2, 1.0, -0.4]), np.array([1.0, -2.0, 0.5])
    run = jax.jit(lambda kernel: jax.jvp(x, (kernel,), (move,)))
    assert_allclose(
        run(kernel)[1], (run(kernel + 1e-6 * move)[0] - run(kernel - 1e-6 * move)[0]) / 2e-6, atol=1e-6
    )


@pytest.mark.x64
@pytest.mark.slow
def test_a_complex_pytree_with_args_and_aux():
    def f(x, b):
        return jnp.abs(x["z"] - b) ** 2 / 2 + (x["r"] - b.real) ** 2 / 2, 2 * x["r"]

    def loss(b, weight):
        x0 = {"z": jnp.zeros((), complex), "r": jnp.zeros(())}
        sol = jaxprox.solve(f, prox.L1(weight), x0, args=(b,), has_aux=True)
        return sol.x["z"].imag + sol.aux

    def closed(b, weight):
        return b.imag * (1 - weight / jnp.abs(b)) + 2 * (b.real - weight)

    assert_allclose(jax.grad(loss, (0, 1))(3 + 4j, 1.0), jax.grad(closed, (0, 1))(3 + 4j, 1.0), rtol=1e-8)


@pytest.mark.x64
@pytest.mark.slow
def test_through_scan_checkpoint_and_vmap_in_either_order():
    def twice(weight):
        shrink = jax.checkpoint(lambda b, _: (toy(b, weight).x, None))
        return jax.lax.scan(shrink, jnp.asarray(3.0), length=2)[0]

    weights = jnp.array([0.5, 1.0, 2.0])
    assert_allclose(jax.jit(jax.vmap(jax.grad(twice)))(weights), [-2, -2, 0], atol=1e-8)
    assert_allclose(jax.grad(lambda w: jax.vmap(twice)(w).sum())(weights), [-2, -2, 0], atol=1e-8)


@pytest.mark.x64
@pytest.mark.slow
def test_a_solve_inside_the_objective_of_another():
    def outer(target):
        return jaxprox.solve(lambda b: (toy(b, 1.0, rtol=1e-14).x - target) ** 2 / 2, None, 5.0).x

    assert_allclose(jax.value_and_grad(outer)(2.0), [3, 1], rtol=1e-7)


@pytest.mark.medium
def test_the_start_the_tolerance_and_the_options_have_no_derivative():
    def x(x0, rtol, lipschitz):
        return jaxprox.solve(lambda x: (x - 3) ** 2 / 2, None, x0, rtol=rtol, lipschitz=lipschitz).x

    assert jax.grad(x, (0, 1, 2))(1.0, 1e-6, 2.0) == (0, 0, 0)


@pytest.mark.x64
@pytest.mark.slow
def test_the_intercepts_of_several_classes():
    def chance(weight):
        f = losses.Multinomial(A[:, :2], np.arange(12) % 3 * (B > -2), intercept=True)
        return jax.nn.softmax(jaxprox.solve(f, prox.SquaredL2(weight), rtol=1e-13).x[1])[0]

    run = jax.jit(jax.value_and_grad(chance))
    assert_allclose(run(1.0)[1], (run(1 + 1e-5)[0] - run(1 - 1e-5)[0]) / 2e-5, rtol=1e-5)


@jax.jit
def _both_derivatives(matrix, x0, max_steps):
    def solved(weight):
        return jaxprox.solve(losses.LeastSquares(matrix, B), prox.L1(weight), x0, max_steps=max_steps)

    sol = solved(1.0)
    return (
        sol.x,
        jax.grad(lambda w: solved(w).x @ np.arange(20.0))(1.0),
        jax.grad(lambda w: solved(w).value)(1.0),
    )


def _with_a_duplicate():
    x = np.array(_both_derivatives(A, np.zeros(20), 20_000)[0])
    used, unused = np.argmax(abs(x)), np.argmin(abs(x))
    doubled = A.copy()
    doubled[:, unused] = A[:, used]
    return doubled, x


@pytest.mark.slow
def test_a_failed_solve_has_no_derivative():
    assert np.isnan(_both_derivatives(A, np.zeros(20), 3)[1:]).all()


@pytest.mark.slow
@pytest.mark.parametrize("mode", [jax.jacrev, jax.jacfwd])
@pytest.mark.parametrize("h", [prox.L1, lambda weight: prox.Composed(prox.L1(weight), np.eye(2))])
def test_a_failed_solve_has_none_in_a_parameter_that_its_point_does_not_depend_on(mode, h):
    """The solve stays at zero, where the weight has no part in the fixed-point equation."""

    def x(weight):
        f = losses.LeastSquares([[1.0, -1.0], [0.0, 0.01]], [0.0, 1.0])
        return jaxprox.solve(f, h(weight), max_steps=0).x

    assert np.isnan(jax.jit(mode(x))(1.0)).all()


@pytest.mark.x64
@pytest.mark.parametrize("shared", [True, False], ids=["both in use", "one at zero"])
def test_a_solution_that_is_not_unique_has_no_derivative_but_its_value_has(shared):
    doubled, x = _with_a_duplicate()
    x, in_x, in_value = _both_derivatives(doubled, 0 * x if shared else x, 20_000)
    assert np.isnan(in_x)
    assert_allclose(in_value, abs(x).sum(), rtol=1e-7)


@pytest.mark.medium
def test_throw_raises_for_a_derivative():
    f = losses.LeastSquares(_with_a_duplicate()[0], B)
    with pytest.raises(Exception, match="not unique"):
        jax.block_until_ready(
            jax.grad(lambda w: jaxprox.solve(f, prox.L1(w), throw=True).x @ np.arange(20.0))(1.0)
        )


@pytest.mark.x64
def test_unrolled_steps_are_those_of_learned_ista():
    def by_hand(matrix, weight, x):
        for _ in range(7):
            v = x - (matrix @ x - B) @ matrix / 90
            x = jnp.sign(v) * jnp.maximum(jnp.abs(v) - weight / 90, 0)
        return jnp.sum(x**2)

    def ours(matrix, weight, x):
        options = {"method": "ista", "lipschitz": 90.0, "adjoint": "unrolled", "max_steps": 7}
        return jnp.sum(jaxprox.solve(losses.LeastSquares(matrix, B), prox.L1(weight), x, **options).x ** 2)

    arguments = (A, 1.0, np.linspace(-1, 1, 20))
    for got, wanted in zip(*(jax.grad(loss, (0, 1, 2))(*arguments) for loss in (ours, by_hand)), strict=True):
        assert_allclose(got, wanted, atol=1e-12)


@pytest.mark.medium
@pytest.mark.x64
@pytest.mark.quick(1)
@pytest.mark.parametrize("method", ["auto", "acgm"])
def test_unrolled_reverse_mode_passes_the_line_search(method):
    def total(weight):
        x = jaxprox.solve(LASSO, prox.L1(weight), method=method, adjoint="unrolled", max_steps=5000).x
        return x.sum(), x

    change, x = jax.grad(total, has_aux=True)(2.0)
    assert_allclose(change, lasso_slope(A, x).sum(), rtol=1e-5)


@pytest.mark.medium
def test_memory_of_the_implicit_derivative_does_not_grow_with_the_steps():
    def temporary(max_steps):
        gradient = jax.grad(lambda w: jaxprox.solve(LASSO, prox.L1(w), max_steps=max_steps).x.sum())
        return jax.jit(gradient).lower(1.0).compile().memory_analysis().temp_size_in_bytes

    assert temporary(10**6) < 20 * A.nbytes
