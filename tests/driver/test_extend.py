"""A user's method, term, loss and operator, written with public names, get what the built-in ones get."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from sklearn.linear_model import Lasso

import jaxprox
from jaxprox import extend, losses, prox
from tests.driver.support import attempt, compilations, regression

A, B = regression()


class Inertia(extend.State):
    previous: extend.Point
    k: jax.Array


class ChambolleDossal(extend.Method):
    a: float = extend.scalar(extend.Range(lambda a: a > 2, "above 2"), default=3.0)
    restart: str | None = extend.static(default="gradient")

    @property
    def parts(self):
        return extend.Parts(extend.LineSearch(initial=1.0, decrease=1), restart=self.restart)

    def begin(self, oracle, state):
        return state.extended(Inertia, previous=state.point, k=state.number(0))

    def iterate(self, oracle, state):
        x = state.point
        y = x + state.k / (state.k + self.a) * (x - state.previous)
        gradient = oracle.gradient(y)
        step = oracle.search(lambda L: oracle.prox_step(y, gradient, L))
        return step, state.replace(previous=x, k=state.k + 1)


class Magnitude(extend.Term):
    weight: float
    separable = True

    def value(self, x):
        return self.weight * jnp.sum(jnp.abs(x))

    def apply_prox(self, v, step):
        return v - jnp.clip(v, -step * self.weight, step * self.weight)


class Squares(extend.Loss):
    A: jax.Array
    b: jax.Array

    def image(self, x):
        return self.A @ x

    def value(self, x, image):
        return jnp.sum(jnp.abs(image - self.b) ** 2) / 2


class Accumulate(extend.Operator):
    size: int = extend.static()

    input_shape = output_shape = property(lambda self: (self.size,))

    def forward(self, x):
        return jnp.cumsum(x)

    def backward(self, y):
        return jnp.cumsum(y[::-1])[::-1]


def lasso(weight, design=A, intercept=False):
    return Lasso(weight / len(B), fit_intercept=intercept, tol=1e-14, max_iter=10**6).fit(design, B)


def slope_in_weight(weight):
    x = lasso(weight).coef_
    return -np.linalg.solve(A[:, x != 0].T @ A[:, x != 0], np.sign(x[x != 0])).sum()


@pytest.mark.x64
def test_a_method_gets_the_line_search():
    x, previous, L, trials = np.zeros(12), np.zeros(12), 1.0, 0
    for k in range(20):
        y = x + k / (k + 3) * (x - previous)
        while True:
            u, trials = y - (A @ y - B) @ A / L, trials + 1
            new = u - np.clip(u, -1 / L, 1 / L)
            if np.sum((A @ (new - y)) ** 2) <= L * np.sum((new - y) ** 2):
                break
            L *= 2
        x, previous = new, x
    sol = attempt(losses.LeastSquares(A, B), prox.L1(1.0), method=ChambolleDossal(restart=None), max_steps=20)
    np.testing.assert_allclose(sol.x, x, atol=1e-12)
    assert (sol.num_trials, sol.state.lipschitz) == (trials, L) and trials > 20


@pytest.mark.parametrize("f", [losses.LeastSquares(A, B), Squares(A, B)], ids=["built in", "own"])
def test_a_step_takes_one_product_in_each_direction(f):
    method, problem = ChambolleDossal(), jaxprox.Problem(f, prox.L1(1.0))
    compiled = jax.jit(method.step).lower(problem, method.init(problem, np.zeros(12))).as_text()
    assert len([line for line in compiled.splitlines() if "dot_general" in line and "40x12" in line]) == 2


@pytest.mark.slow
@pytest.mark.parametrize("scaling", [False, True])
def test_a_method_takes_an_intercept_and_a_pytree(scaling):
    method, exact = ChambolleDossal(scaling=scaling), lasso(1.0, intercept=True)
    w, c = jaxprox.solve(losses.LeastSquares(A, B, intercept=True), prox.L1(1.0), method=method).x
    np.testing.assert_allclose([*w, c], [*exact.coef_, exact.intercept_], atol=1e-4)
    x = jaxprox.solve(
        lambda x: jnp.sum((A @ x["w"] + x["c"] - B) ** 2) / 2,
        {"w": prox.L1(1.0), "c": None},
        {"w": np.zeros(12), "c": 0.0},
        method=method,
    ).x
    np.testing.assert_allclose([*x["w"], x["c"]], [*exact.coef_, exact.intercept_], atol=1e-4)


@pytest.mark.x64
@pytest.mark.slow
@pytest.mark.parametrize("adjoint", ["implicit", "unrolled"])
def test_all_three_together_get_batches_and_derivatives(adjoint):
    def total(weight, a):
        options = {"method": ChambolleDossal(a), "adjoint": adjoint, "max_steps": 600}
        return jaxprox.solve(Squares(A, B), Magnitude(weight), np.zeros(12), **options).x.sum()

    weights = np.array([0.5, 2.0, 5.0])
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(total)))(weights, np.array([3.0, 4.0, 5.0]))
    np.testing.assert_allclose(values, [lasso(weight).coef_.sum() for weight in weights], atol=1e-6)
    np.testing.assert_allclose(slopes, [slope_in_weight(weight) for weight in weights], atol=1e-5)


@pytest.mark.medium
def test_options_are_checked_and_new_values_compile_nothing():
    with pytest.raises(ValueError, match="`a` must be above 2"):
        ChambolleDossal(1.0)
    f = Squares(A, B)
    jaxprox.solve(f, Magnitude(1.0), np.zeros(12), method=ChambolleDossal(3.0))
    with compilations() as seen:
        assert jaxprox.solve(f, Magnitude(2.0), np.zeros(12), method=ChambolleDossal(4.0)).converged
    assert not seen


@pytest.mark.medium
@pytest.mark.x64
def test_a_state_of_ones_own_method_is_saved_and_continued(tmp_path):
    f, options = losses.LeastSquares(A, B), {"method": ChambolleDossal()}
    half = attempt(f, prox.L1(1.0), max_steps=10, **options).state
    jaxprox.save_state(tmp_path / "state.npz", half)
    rest = attempt(f, prox.L1(1.0), jaxprox.load_state(tmp_path / "state.npz", half), max_steps=10, **options)
    np.testing.assert_allclose(rest.x, attempt(f, prox.L1(1.0), max_steps=20, **options).x, atol=1e-12)


def test_a_method_without_a_recurrence_says_so():
    with pytest.raises(NotImplementedError, match="must define `iterate"):
        jaxprox.solve(losses.LeastSquares(A, B), method=extend.Method())


@pytest.mark.medium
def test_a_separable_term_is_solved_on_raw_columns_in_sums_and_multiples():
    raw = A * np.logspace(-2, 2, 12)
    f = 0.5 * Squares(raw, B) + losses.LeastSquares(raw, B) / 2
    sol = jaxprox.solve(f, 2 * Magnitude(0.01) + prox.SquaredL2(0.0), np.zeros(12))
    assert sol.num_steps < 300
    np.testing.assert_allclose(raw @ np.asarray(sol.x), raw @ lasso(0.02, raw).coef_, atol=1e-3)


@pytest.mark.medium
@pytest.mark.x64
@pytest.mark.lenient
def test_a_loss_has_the_right_gradient_for_complex_data():
    design, b = A + 1j * A[::-1], B * (1 - 2j)
    sol = jaxprox.solve(Squares(design, b), None, np.zeros(12, complex))
    np.testing.assert_allclose(sol.x, np.linalg.lstsq(design, b)[0], atol=1e-7)


@pytest.mark.medium
@pytest.mark.x64
def test_an_operator_gets_arithmetic_a_norm_and_a_loss():
    matrix, operator = A @ np.tri(12), A @ Accumulate(12)
    assert operator.norm_bound() == pytest.approx(1.01 * np.linalg.norm(matrix, 2), rel=0.011)
    sol = jaxprox.solve(losses.LeastSquares(operator, B), prox.L1(1.0))
    np.testing.assert_allclose(sol.x, lasso(1.0, matrix).coef_, atol=1e-6)


@pytest.mark.slow
def test_a_sum_keeps_the_gauge_of_its_parts():
    labels = np.arange(40) % 3

    def intercepts(scale, split):
        parts = [
            losses.Multinomial(scale * A[i::split], labels[i::split], intercept=True) for i in range(split)
        ]
        return jaxprox.solve(sum(parts), prox.SquaredL2(1.0)).x[1]

    whole, halves = (jax.jvp(lambda s, n=n: intercepts(s, n), (1.0,), (1.0,)) for n in (1, 2))
    assert np.isfinite(halves).all()
    np.testing.assert_allclose(halves, whole, atol=1e-6)
