"""What must hold for every loss in the catalogue."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxprox
from jaxprox import losses, prox
from tests.driver.support import l1_residual
from tests.losses.catalogue import CATALOGUE, KINKED, WEIGHT, differences

THETA = 1.3
ENTRIES = {entry.name: entry for entry in CATALOGUE}
each_loss = pytest.mark.parametrize("name", ENTRIES)


def points(name, count=4):
    x0 = ENTRIES[name].x0
    return x0 + np.random.default_rng(1).uniform(-0.8, 0.8, (count, *x0.shape))


@functools.cache
def facts(name):
    """What the loss says at each of `points`, with the data traced."""

    def at(x, theta):
        f = ENTRIES[name].make(theta).bind(x)
        value, slope = f.evaluate(x, f.image(x))
        step = jnp.cos(x)
        return {
            "value": value,
            "call": f(x),
            "gradient": f.gradient_from(slope(), x),
            "autodiff": jax.grad(f)(x),
            "pair": f.pair(slope(), step, f.image(step)),
            "hessian": jax.jacfwd(jaxprox.Problem(f).gradient)(x).reshape(x.size, x.size),
            "bound": f.lipschitz_bound(),
        }

    return jax.tree.map(np.asarray, jax.jit(jax.vmap(at, (0, None)))(points(name), THETA))


def test_every_exported_loss_has_an_entry():
    for name in set(losses.__all__) - {"Loss", *KINKED}:
        assert type(ENTRIES[name].make(THETA)) is getattr(losses, name)


@pytest.mark.x64
@each_loss
def test_value_and_gradient(name):
    found, reference = facts(name), functools.partial(ENTRIES[name].value, theta=THETA)
    np.testing.assert_allclose(found["value"], list(map(reference, points(name))), rtol=1e-12)
    np.testing.assert_allclose(found["call"], found["value"], rtol=1e-12)
    np.testing.assert_allclose(found["gradient"][0], differences(reference, points(name)[0]), atol=1e-6)
    np.testing.assert_allclose(found["autodiff"], found["gradient"], atol=1e-10)


@pytest.mark.x64
@each_loss
def test_pair_is_the_inner_product_with_the_gradient(name):
    expected = list(map(np.vdot, facts(name)["gradient"], np.cos(points(name))))
    np.testing.assert_allclose(facts(name)["pair"], expected, rtol=1e-10)


@pytest.mark.x64
@each_loss
def test_what_it_declares_of_its_hessian(name):
    f, hessians, bound = ENTRIES[name].make(THETA), facts(name)["hessian"], facts(name)["bound"]
    spectra = np.linalg.eigvalsh(hessians)
    assert spectra.min() >= f.convexity - 1e-10
    assert not f.quadratic or np.allclose(hessians, hessians[0])
    if bound is None:
        assert name in ("Poisson", "PoissonKL", "Gamma", "Tweedie", "NegativeBinomial", "Cox", "f + function")
    else:
        assert spectra.max() <= bound[0] <= (1.05 if f.quadratic else 8) * spectra.max()


@each_loss
def test_single_precision_stays_single(name):
    def at(x):
        f = ENTRIES[name].make(THETA).bind(x)
        return f(x), jaxprox.Problem(f).gradient(x), f.curvature(x)

    shapes = jax.eval_shape(at, points(name)[0].astype(np.float32))
    assert {leaf.dtype.name for leaf in jax.tree.leaves(shapes)} == {"float32"}


@pytest.mark.medium
@pytest.mark.x64
@pytest.mark.quick(1)
@each_loss
def test_the_solution_and_its_certificate(name):
    entry = ENTRIES[name]
    sol = jaxprox.solve(entry.make(THETA), prox.L1(WEIGHT), entry.x0)
    np.testing.assert_allclose(sol.x, entry.minimiser(THETA), atol=2e-5)
    np.testing.assert_allclose(
        sol.value, entry.value(sol.x, THETA) + WEIGHT * np.abs(sol.x).sum(), rtol=1e-12
    )
    gradient = jax.jit(jax.grad(entry.make(THETA)))(sol.x)
    assert l1_residual(sol.x, gradient, WEIGHT) <= sol.residual + 1e-13
    assert sol.residual <= sol.tolerance < 1e-6
