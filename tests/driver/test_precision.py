"""Every product of a solve asks for full precision, which a GPU or a TPU does not give by default."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.experimental.sparse import BCOO
from numpy.testing import assert_allclose

import jaxprox
from jaxprox import extend, linops, losses, prox
from jaxprox.compat import jaxopt
from tests import inputs
from tests.driver.support import regression

pytestmark = pytest.mark.lenient

A, B = regression(dtype=np.float32)
X0, H = np.zeros(12, np.float32), prox.L1(1.0)


def precisions(function, *arguments):
    """The precision of each product and convolution in the program for a GPU."""
    text = jax.export.export(jax.jit(function), platforms=["cuda"])(*arguments).mlir_module()
    lines = re.findall(r"stablehlo\.(?:dot_general|convolution).*", text)
    lines = [line for line in lines if "contracting_dims = [] x []" not in line]  # XLA just multiplies those
    return {(re.findall("HIGHEST|HIGH", line) or ["DEFAULT"])[0] for line in lines}


def squares(x, b):
    return jnp.sum((A @ x - b) ** 2)


@jax.custom_vjp
def product(x):
    return A @ x


product.defvjp(lambda x: (A @ x, None), lambda _, g: (A.T @ g,))


class Squares(extend.Loss):
    b: jax.Array

    def value(self, x, image):
        return squares(x, self.b)


class Rotated(extend.Term):
    def value(self, x):
        return jnp.abs(np.eye(12, dtype=np.float32) @ x).sum()

    def apply_prox(self, v, step):
        return H.prox(np.eye(12, dtype=np.float32) @ v, step)


def with_f(f, h=H, **options):
    return lambda b: jaxprox.solve(f, h, X0, args=(b,), **options).x


def updated(b):
    solver = jaxopt.ProximalGradient(squares, jaxopt.prox.prox_lasso)
    return solver.update(X0, solver.init_state(X0, 1.0, b), 1.0, b).params


def stepped(b):
    problem, method = jaxprox.Problem(Squares(b), Rotated()), jaxprox.methods.FISTA()
    return method.step(problem, method.init(problem, X0)).x


SOLVES = {
    "subclasses": lambda b: jaxprox.solve(Squares(b), Rotated(), X0).x,
    "plain": with_f(squares),
    "jitted": with_f(jax.jit(lambda x, b: squares(jnp.tanh(x), b))),
    "convolution": with_f(lambda x, b: jnp.sum((jnp.convolve(x, b[:3]) - 1) ** 2)),
    "custom rule": with_f(lambda x, b: jnp.sum((product(x) - b) ** 2)),
    "sparse": with_f(lambda x, b: jnp.sum((BCOO.fromdense(A, nse=480) @ x - b) ** 2)),
    "custom prox": with_f(squares, prox.Custom(lambda v, step: A[:12] @ v)),
    "split": with_f(squares, prox.LinearConstraint(A, upper=1.0) + prox.AffineSet(A[:2], B[:2])),
    "unrolled": with_f(squares, adjoint="unrolled", max_steps=4),
    "operator": lambda b: (
        jaxprox.solve(losses.LeastSquares(linops.FromFunction(lambda x: A @ x, 12), b), H).x
    ),
    "path": lambda b: jaxprox.path(squares, prox.L1, [2.0, 1.0], X0, args=(b,)).x,
    "drop-in": lambda b: jaxopt.ProximalGradient(squares, jaxopt.prox.prox_lasso).run(X0, 1.0, b).params,
    "drop-in, by steps": updated,
    "init and step": stepped,
}


@pytest.mark.quick(2)
@pytest.mark.parametrize("name", SOLVES)
def test_the_gradients_of_a_batch_have_no_rounded_product(name):
    solve = SOLVES[name]
    run = solve if name == "init and step" else jax.value_and_grad(lambda b: solve(b).sum())
    assert precisions(jax.vmap(run), np.stack([B, B])) == {"HIGHEST"}


def test_a_precision_that_the_user_chose_stands():
    own = with_f(lambda x, b: jnp.sum((jnp.matmul(A, x, precision=lax.Precision.DEFAULT) - b) ** 2))
    assert "DEFAULT" in precisions(own, B)
    with jax.default_matmul_precision("high"):
        assert "HIGH" in precisions(with_f(squares), B)


@pytest.mark.slow
@pytest.mark.xla
@pytest.mark.parametrize(("options", "rounding"), [({}, 1e-7), ({"scaling": True}, 0)])
def test_a_derivative_sees_the_same_half_precision_data_as_its_solve(options, rounding):
    """XLA would keep more bits of the bounds for one of the two."""
    data = [jnp.asarray(v, jnp.bfloat16) for v in ([-0.84375, 3.65625], [-2.078125, -0.91015625], 1.2265625)]
    slope = jax.jit(jax.grad(lambda *data: jaxprox.solve(*inputs.barrier(*data), **options).x.sum()))(*data)
    assert slope.tolist() == pytest.approx([1, 0], rel=0, abs=rounding)


@pytest.mark.versions
@pytest.mark.parametrize("f", [squares, lambda x, b: jnp.sum((product(x) - b) ** 2)])
def test_the_loop_asks_a_cpu_for_no_precision(f):
    text = jax.jit(with_f(f)).lower(B).as_text()
    assert "stablehlo.dot_general" in text and "HIGHEST" not in text


@pytest.mark.medium
def test_the_linear_solves_of_a_large_gradient_ask_only_an_accelerator_for_precision():
    def total(weight, A, b):
        return jaxprox.solve(losses.LeastSquares(A, b), prox.L1(weight)).x.sum()

    traced = jax.jit(jax.grad(total)).trace(1.0, np.ones((300, 200), "f"), np.ones(300, "f"))
    cpu, cuda = (traced.lower(lowering_platforms=(name,)).as_text() for name in ("cpu", "cuda"))
    assert cuda.count("[HIGHEST, HIGHEST]") == cuda.count("stablehlo.dot_general")
    assert cpu.count("[HIGHEST, HIGHEST]") < cpu.count("stablehlo.dot_general") / 3  # those outside its loops


@pytest.mark.medium
@pytest.mark.versions
def test_products_inside_other_primitives_keep_their_meaning():
    M = np.eye(len(B), dtype=np.float32) + np.float32(0.01)

    @jax.checkpoint
    def f(x, b):
        miss = lax.scan(lambda miss, _: (M @ miss, None), A @ x - b, length=2)[0]
        whole = lax.custom_linear_solve(
            lambda v: M @ v, miss, lambda _, v: np.linalg.inv(M) @ v, symmetric=True
        )
        return jnp.sum(jnp.linalg.solve(M, whole) ** 2)

    assert_allclose(with_f(f, None)(B), np.linalg.lstsq(A, B)[0], atol=1e-4)
