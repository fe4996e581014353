"""Prox terms after an Optax step."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from sklearn.linear_model import Lasso

from jaxprox import prox
from jaxprox.compat.optax import proximal

rng = np.random.default_rng(0)
A = rng.normal(size=(200, 8))
B = A @ np.array([2.0, -1.0, 0, 0, 0, 0.5, 0, 0]) + 0.1 * rng.normal(size=200)
ALL = np.arange(200)


def train(optimizer, batches):
    """The iterates on the mean squared error, with one row of `batches` for each step."""

    def step(carry, rows):
        x, state = carry
        gradient = jax.grad(lambda x: 0.5 * jnp.mean((jnp.asarray(A)[rows] @ x - jnp.asarray(B)[rows]) ** 2))(
            x
        )
        updates, state = optimizer.update(gradient, state, x)
        x = optax.apply_updates(x, updates)
        return (x, state), x

    return np.asarray(jax.lax.scan(step, (jnp.ones(8), optimizer.init(jnp.ones(8))), batches)[1])


def best(weight):
    return Lasso(weight, fit_intercept=False, tol=1e-12).fit(A, B).coef_


@pytest.mark.x64
@pytest.mark.parametrize(
    "rate", [0.3, lambda k: 0.5 / (1 + jnp.asarray(k, float))], ids=["constant", "schedule"]
)
@pytest.mark.parametrize("built", [False, True])
def test_sgd_gives_the_iterates_of_ista(rate, built):
    iterates = train(
        proximal(optax.sgd(rate) if built else optax.sgd, prox.L1(0.2), rate), np.tile(ALL, (20, 1))
    )
    x = np.ones(8)
    for k, iterate in enumerate(iterates):
        step = float(rate(k)) if callable(rate) else rate
        v = x - step * A.T @ (A @ x - B) / 200
        x = np.sign(v) * np.maximum(abs(v) - 0.2 * step, 0)
        np.testing.assert_allclose(iterate, x, atol=1e-13)
        np.testing.assert_array_equal(iterate == 0, x == 0)
    assert (x == 0).any()


@pytest.mark.lenient
def test_a_stochastic_run_finds_the_solution_and_its_zeros():
    optimizer = proximal(optax.sgd, prox.L1(0.2), optax.cosine_decay_schedule(0.05, 3000))
    x = train(optimizer, rng.integers(200, size=(3000, 50)))[-1]
    np.testing.assert_allclose(x, best(0.2), atol=0.01)
    np.testing.assert_array_equal(x == 0, best(0.2) == 0)


@pytest.mark.x64
def test_momentum_weakens_the_penalty_as_documented():
    x = train(proximal(optax.sgd(0.1, momentum=0.5), prox.L1(0.2), 0.1), np.tile(ALL, (300, 1)))[-1]
    np.testing.assert_allclose(x, best(0.1), atol=1e-8)


@pytest.mark.lenient
def test_a_pytree_of_terms_keeps_each_dtype_and_gives_exact_zeros():
    params = {
        "w": jnp.array([0.013, 3.0], jnp.bfloat16),
        "p": jnp.array([0.3, 0.9], jnp.float32),
        "b": jnp.ones(()),
    }
    optimizer = proximal(optax.adam, {"w": prox.L1(2.0), "p": prox.Simplex(), "b": None}, 0.125)

    @jax.jit
    def step(params):
        return optax.apply_updates(params, optimizer.update(params, optimizer.init(params), params)[0])

    new = step(params)
    assert jax.tree.map(jax.typeof, new) == jax.tree.map(jax.typeof, params)
    assert new["w"].tolist() == [0.0, 2.625]
    np.testing.assert_allclose([*new["p"], new["b"]], [0.2, 0.8, 0.875], atol=1e-6)


def test_extra_arguments_reach_the_optimiser_or_are_dropped():
    inner = optax.GradientTransformationExtraArgs(
        lambda params: (), lambda updates, state, params, *, gain: (-gain * updates, state)
    )
    x = jnp.array([3.0])
    for optimizer in (proximal(inner, prox.L1(1.0), 0.5), proximal(optax.sgd, prox.L1(1.0), 0.5)):
        assert optimizer.update(x, optimizer.init(x), x, gain=0.5)[0].tolist() == [-2.0]


@pytest.mark.lenient
def test_it_composes_with_masks_and_injected_rates():
    params = {"w": jnp.array([3.0]), "b": jnp.array([3.0])}
    sparse = optax.inject_hyperparams(lambda learning_rate: proximal(optax.sgd, prox.L1(1.0), learning_rate))
    optimizer = optax.multi_transform(
        {"sparse": sparse(0.5), "free": optax.sgd(0.5), "unused": sparse(0.1)}, {"w": "sparse", "b": "free"}
    )
    updates, _ = jax.jit(optimizer.update)(params, optimizer.init(params), params)
    assert (updates["w"].tolist(), updates["b"].tolist()) == ([-2.0], [-1.5])


def test_bad_input():
    x = jnp.ones(2)
    optimizer = proximal(optax.sgd, prox.L1(1.0), 0.1)
    with pytest.raises(ValueError, match="`params`"):
        optimizer.update(x, optimizer.init(x))
    with pytest.raises(ValueError, match="`learning_rate`"):
        proximal(optax.sgd, prox.L1(1.0), -0.1)
    with pytest.raises(TypeError, match="`optimizer`"):
        proximal("sgd", prox.L1(1.0), 0.1)
    with pytest.raises(ValueError, match="prefix"):
        proximal(optax.sgd, {"w": prox.L1(1.0)}, 0.1).init({"v": x})
    traced = jax.jit(lambda w: proximal(optax.sgd, prox.L1(w), 0.1).update(x, optimizer.init(x), x)[0])
    assert np.isnan(traced(-1.0)).all()
