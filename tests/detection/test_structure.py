"""What is found in a plain function, checked against JAX's own derivatives of that function."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree
from numpy.testing import assert_allclose

from jaxprox import Problem, losses
from jaxprox.detection.detect import detect_structure, with_sparse_layouts
from tests.detection.catalogue import NEAR_MISSES, SIGNS, THIN, WAYS, A, W, Y, squares

pytestmark = [pytest.mark.lenient, pytest.mark.x64, pytest.mark.versions]

SUMS = {
    "loss and ridge": (lambda: 2 * losses.LeastSquares(A, Y) + squares, W),
    "loss and squared norm": (lambda: losses.LeastSquares(A, Y) + (lambda w: jnp.linalg.norm(w) ** 2), W),
    "loss and squared modulus": (lambda: losses.LeastSquares(A, Y) + (lambda w: jnp.sum(jnp.abs(w) ** 2)), W),
    "loss and function": (lambda: losses.Logistic(A, SIGNS) + (lambda w: squares(THIN @ w - Y)), W),
    "two losses": (
        lambda: losses.LeastSquares(A, Y, intercept=True) + 3 * losses.LeastSquares(THIN, Y, intercept=True),
        (W, 0.0),
    ),
    "ridge on the intercept": (
        lambda: losses.LeastSquares(A, Y, intercept=True) + (lambda x: squares(x[0]) + 5 * (x[1] - 1) ** 2),
        (W, 0.0),
    ),
}


def _read(f, x, args=()):
    problem, x = Problem(f, args=args).prepare(x)
    return detect_structure(with_sparse_layouts(problem, x), x), x


def _random(x, seed):
    flat, unravel = ravel_pytree(x)
    rng = np.random.default_rng(seed)
    noise = rng.normal(size=flat.shape) + (1j * rng.normal(size=flat.shape) if flat.dtype.kind == "c" else 0)
    return unravel(jnp.asarray(0.3 * noise, flat.dtype))


@pytest.mark.medium
@pytest.mark.parametrize("name", [*WAYS, *NEAR_MISSES])
def test_a_reading_finds_what_is_there_and_is_the_same_function(name):
    way = (WAYS | NEAR_MISSES)[name]()
    problem, x = _read(way.f, way.x, way.args)
    f, matrix = problem.f, problem.f.stored_matrix
    found = {
        "quadratic": f.quadratic,
        "image": jax.tree.leaves(jax.eval_shape(f.image, x)),
        "matrix": matrix is not None,
        "intercept": f.model_layout.intercept,
        "gram": f.has_gram,
    }
    assert {word for word, there in found.items() if there} == set(way.found.split())

    @jax.jit
    def at_an_extrapolation(a, b):
        """The caches of the two points are combined, so they must be affine."""
        y = problem.point(a) + 0.7 * (problem.point(a) - problem.point(b))
        value, gradient = jax.value_and_grad(way.f)(y.x, *way.args)
        return (problem.smooth_value(y), problem.gradient_at(y)), (value, jax.tree.map(jnp.conj, gradient))

    chex.assert_trees_all_close(*at_an_extrapolation(_random(x, 1), _random(x, 2)), rtol=1e-10, atol=1e-11)


def _centred_hessian(problem, x, means):
    """JAX's Hessian of the written function, in the packed variables with these means taken off."""
    layout = problem.f.model_layout
    flat, unravel = ravel_pytree(layout.pack(x))

    def value(v):
        packed = unravel(v)
        if means is not None:
            packed = packed[0], packed[1] - jnp.tensordot(means, packed[0] - layout.pack(x)[0], 1)
        return problem.as_written.f(layout.unpack(packed))

    return jax.hessian(value)(flat)


MODELS = [
    "transposed",
    "weighted",
    "prior",
    "dict",
    "bcoo in args",
    "poisson",
    "weight decay",
    "equinox",
    "flax",
]


@pytest.mark.medium
@pytest.mark.parametrize("name", [*MODELS, *SUMS])
def test_the_scales_and_the_gram_matrix_are_those_of_the_hessian(name):
    way = WAYS[name]() if name in WAYS else None
    problem, x = _read(way.f, way.x, way.args) if way else _read(SUMS[name][0](), SUMS[name][1])

    @jax.jit
    def measured(x):
        diagonal, means = problem.f.curvature(x)
        diagonal = ravel_pytree(problem.f.model_layout.pack(diagonal))[0]
        gram = problem.f.scaled_gram(x, problem.f.image(x), jnp.ones_like(diagonal), means)
        return diagonal, gram, _centred_hessian(problem, x, means)

    diagonal, gram, hessian = measured(x if name == "loss and function" else _random(x, 1))
    assert_allclose(diagonal, np.diag(hessian), rtol=1e-9)
    assert_allclose(gram, hessian, atol=1e-6 * np.abs(hessian).max())


@pytest.mark.medium
def test_the_curvature_of_a_softmax_is_exact_for_each_class_where_the_samples_agree():
    way = WAYS["optax classes"]()
    problem, x = _read(way.f, way.x)
    diagonal, means = problem.f.curvature(x)
    assert_allclose(means, A.mean(axis=0))
    assert_allclose(diagonal["w"], np.outer(A.var(axis=0), [2 / 9] * 3))
    assert_allclose(diagonal["b"], [2 / 9] * 3)


def test_a_loss_that_is_flat_at_x_still_gets_the_scales_of_its_columns():
    problem, x = _read(lambda w: jnp.sum(jnp.maximum(jnp.abs(A @ w - 100) - 1, 0)), W)
    ratios = problem.f.curvature(x).diagonal / np.sum(A**2, axis=0)
    assert_allclose(ratios, 1 / 99)


@pytest.mark.parametrize("name", ["prior", "dict", "weight decay", "equinox outputs", "bcoo"])
def test_some_columns_give_the_function_with_the_other_coefficients_at_zero(name):
    way, rows = WAYS[name](), np.array([7, 2, 3])
    problem, x = _read(way.f, way.x, way.args)
    layout, small = problem.f.model_layout, problem.f.restrict(jnp.asarray(rows))
    w, *b = jax.tree.leaves(layout.pack(_random(x, 1)))
    whole = jnp.zeros_like(w).at[rows].set(w[rows])
    given = layout.unpack((whole, *b) if b else whole)
    assert_allclose(small((w[rows], *b) if b else w[rows]), way.f(given, *way.args), rtol=1e-12)
