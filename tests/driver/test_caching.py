"""The cache of compiled solves: what hits it, and what it holds on to."""

import gc
import warnings
import weakref
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from jax import lax
from numpy.testing import assert_allclose

import jaxprox
from jaxprox import linops, losses, prox
from jaxprox.tracing.staging import stage
from tests.driver.support import compilations, lasso_residual, regression, toy

pytestmark = pytest.mark.versions

B, ZERO = np.array([3.0, -0.5, -2.0]), np.zeros(3)


@pytest.mark.medium
@pytest.mark.x64
def test_a_rule_in_a_while_loop_compiles_once():
    def project(v, step):
        return lax.while_loop(lambda u: jnp.any(u < 0), lambda u: jax.nn.relu(u), v)

    jaxprox.solve(toy, prox.Custom(project), ZERO, args=(B,))
    with compilations() as seen:
        x = jaxprox.solve(toy, prox.Custom(project), ZERO, args=(-B,)).x
    assert not seen
    assert_allclose(x, [0, 0.5, 2])


@pytest.mark.slow
def test_a_callback_compiles_once_and_is_never_taken_for_another():
    def watching(log):
        def f(x):
            jax.debug.callback(lambda x: log.append(x), x)
            return toy(x, B)

        return f

    def run(f):
        jax.block_until_ready(jaxprox.solve(f, x0=ZERO))

    first, second = [], []
    f = watching(first)
    run(f)
    count = len(first)
    with compilations() as seen:
        run(f)
    assert not seen
    run(watching(second))
    assert count and (len(first), len(second)) == (2 * count, count)


def test_printing_compiles_once(capsys):
    def f(x):
        jax.debug.print("at {}", x)
        return toy(x, B)

    jaxprox.solve(f, x0=ZERO)
    with compilations() as seen:
        jax.block_until_ready(jaxprox.solve(f, x0=ZERO))
    assert not seen and "at [0. 0. 0.]" in capsys.readouterr().out


GRID = np.linspace(-4, 4, 5)
OPERATIONS = {
    "interp": lambda x, grid: jnp.interp(x, grid, grid),
    "searchsorted": lambda x, grid: x + 0 * jnp.searchsorted(grid, x),
    "digitize": lambda x, grid: x + 0 * jnp.digitize(x, grid),
    "nonzero": lambda x, grid: x[jnp.nonzero(grid[:3] != 9, size=3)[0]],
    "expm": lambda x, grid: jnp.log(jnp.diag(jax.scipy.linalg.expm(jnp.diag(x)))),
    "cg": lambda x, grid: jax.scipy.sparse.linalg.cg(lambda v: v, x)[0],
}


@pytest.mark.lenient
@pytest.mark.parametrize("name", OPERATIONS)
def test_two_traces_of_an_operation_of_jax_are_one_program(name):
    with warnings.catch_warnings(action="error", category=RuntimeWarning):
        first, second = (
            stage(lambda x, g=grid: OPERATIONS[name](x, g), ZERO)[0] for grid in (GRID, 2 * GRID)
        )
    assert first.program == second.program


def test_operations_that_differ_in_a_parameter_are_two_programs():
    left, right = (stage(partial(jnp.searchsorted, GRID, side=side), ZERO)[0] for side in ("left", "right"))
    assert left.program != right.program and (left(ZERO) + 1 == right(ZERO)).all()


@pytest.mark.lenient
@pytest.mark.quick(1)
@pytest.mark.parametrize("new_rules", [False, True])
def test_interpolation_and_softplus_compile_once(new_rules, request):
    if new_rules:
        if not hasattr(jax.config, "jax_custom_jvp3"):
            pytest.skip("this JAX has one form of custom_jvp")
        request.addfinalizer(partial(jax.config.update, "jax_custom_jvp3", jax.config.jax_custom_jvp3))
        jax.config.update("jax_custom_jvp3", True)

    def run(b):
        return jaxprox.solve(
            lambda x: toy(jnp.interp(x, GRID, GRID), b) + jax.nn.softplus(x[0] - 99), x0=ZERO
        ).x

    run(B)
    with compilations() as seen:
        x = run(-B)
    assert not seen
    assert_allclose(x, -B, atol=1e-4)


def test_a_program_that_cannot_be_cached_gives_a_warning_unless_jit_holds_it():
    def f(x):
        seen = []
        jax.debug.callback(lambda x: seen.append(x), x)  # a new callback in each trace
        return toy(x, B)

    with pytest.warns(RuntimeWarning, match="every call will compile again.*jax.jit"):
        jaxprox.Problem(f).bind(ZERO)
    with warnings.catch_warnings(action="error"):
        jax.jit(lambda x: jaxprox.Problem(f)(x)).trace(ZERO)


def shrunk(b):
    return jaxprox.solve(toy, prox.L1(1.0), ZERO, args=(b,), throw=True).x


@pytest.mark.medium
@pytest.mark.x64
@pytest.mark.quick(1)
@pytest.mark.parametrize(
    ("function", "expected"),
    [(shrunk, [2, 0, -1]), (jax.grad(lambda b: shrunk(b).sum()), [1, 0, 1])],
    ids=["value", "gradient"],
)
def test_throwing_under_a_bare_vmap_compiles_once(function, expected):
    jax.vmap(function)(np.stack([-B, 2 * B]))
    with compilations() as seen:
        found = jax.vmap(function)(np.stack([B, B]))
    assert not seen
    assert_allclose(found, [expected] * 2)


def jitted(data):
    return jax.jit(lambda x: toy(x, data))


CLOSURES = {
    "plain": lambda data: (lambda x: toy(x, data), None),
    "jitted": lambda data: (jitted(data), None),
    "jitted twice": lambda data: (jax.jit(lambda x: jitted(data)(x) * 2), None),
    "with a library rule": lambda data: (jax.jit(lambda x: toy(x, data) + jax.nn.relu(x[0] - 9)), None),
    "with a rule nearby": lambda data: (jax.jit(lambda x: toy(x, data) + doubled(x[0] - data[0]) ** 2), None),
    "in a loop": lambda data: (lambda x: lax.map(jitted(data), x[None])[0], None),
    "in a prox": lambda data: (lambda x: x @ x, prox.Custom(jax.jit(lambda v, step: data + 0 * v))),
    "in an operator": lambda data: (
        losses.LeastSquares(linops.FromFunction(jax.jit(lambda x: x / data), 3), np.ones(3)),
        None,
    ),
}
doubled = jax.custom_vjp(lambda x: 2 * x)
doubled.defvjp(lambda x: (2 * x, None), lambda _, g: (2 * g,))


@pytest.mark.medium
@pytest.mark.quick(1)
@pytest.mark.parametrize("make", CLOSURES.values(), ids=CLOSURES)
def test_data_are_freed_with_their_closure(make):
    def run(values):
        data = jnp.array(values)
        assert_allclose(jaxprox.solve(*make(data), ZERO).x, values, rtol=1e-6)
        return weakref.ref(data)

    references = [run(B)]
    with compilations() as seen:
        references.append(run(2 * B))
    gc.collect()
    assert not seen
    assert [reference() for reference in references] == [None, None]


@pytest.mark.x64
@pytest.mark.slow
def test_a_solve_leaks_no_tracer():
    def total(b, floor):
        def f(x):
            return toy(x, b) + jnp.sum(jax.nn.softplus(x - 99))

        return jaxprox.solve(f, prox.Custom(lambda v, step: jnp.clip(v, floor)), ZERO).x.sum()

    with jax.checking_leaks():
        slopes = jax.jit(jax.grad(total, (0, 1)))(B, 0.0)
    assert_allclose(np.hstack(slopes), [1, 0, 0, 2], atol=1e-9)


@pytest.mark.slow
def test_a_sparse_solve_needs_no_jit():
    """The problem is tall and large enough for Newton steps on its Gram matrix."""
    A, b = regression(4000, 20)
    A = np.where(abs(A) > 1, A, 0)
    weight = 0.9 * abs(b @ A).max()
    with jax.disable_jit():
        x = jaxprox.solve(losses.LeastSquares(scipy.sparse.csr_array(A), b), prox.L1(weight)).x
    assert lasso_residual(A, b, weight, x) < 1e-6 * weight


def test_a_prox_with_loops_needs_no_jit():
    with jax.disable_jit():
        assert_allclose(prox.Isotonic().prox([3.0, 1.0, 4.0]), [2, 2, 4])
