"""Integers that their own type cannot sum, and modules where plain containers are expected."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose

import jaxprox
from jaxprox import linops, losses, prox
from jaxprox.problem.smooth import check_shapes
from tests import nnx

pytestmark = pytest.mark.versions


@pytest.mark.parametrize(("entry", "total"), [(np.uint8(200), 400), (np.True_, 2)])
def test_a_quadratic_sums_sparse_duplicates_as_floats(entry, total):
    Q = scipy.sparse.coo_array((np.full(3, entry), ([0, 0, 1], [0, 0, 1])))
    assert_allclose(losses.Quadratic(Q)([1.0, 0.0]), total / 2)
    assert Q.nnz == 3


@pytest.mark.parametrize("make", [linops.Dense, lambda A: linops.Convolution(A[0], 1)])
def test_an_operator_keeps_large_integers_without_x64(make):
    with jax.enable_x64(False):
        A = make(np.array([[2**40]]))
        assert_allclose(jax.jit(lambda A: A(jnp.ones(1)))(A), [2.0**40])


def layer(inputs=2):
    return nnx.Linear(inputs, 2, rngs=nnx.Rngs(0), param_dtype=float)


def test_modules_are_compared_by_their_shapes():
    check_shapes(layer(), layer(), "Loss", "")
    with pytest.raises(ValueError, match="must have the shape"):
        check_shapes(layer(3), layer(), "Loss", "")


@pytest.mark.x64
@pytest.mark.quick(1)
@pytest.mark.parametrize(
    "form", [lambda module: module, lambda module: nnx.state(module)], ids=["module", "state"]
)
def test_groups_may_be_labelled_by_a_module(form):
    x0 = form(layer())
    groups = jax.tree.map(lambda leaf: np.full(leaf.shape, leaf.ndim), x0)

    def f(x):
        return sum(jnp.sum((leaf - 1) ** 2) for leaf in jax.tree.leaves(x)) / 2

    bias, kernel = jax.tree.leaves(jaxprox.solve(f, prox.GroupL1(1.0, groups), x0).x)
    assert_allclose(bias, 1 - 0.5**0.5)
    assert_allclose(kernel, 0.5)


X = {"a": np.ones((2, 2)), "b": np.ones(3)}
LABELS = {"a": np.zeros((2, 2), int), "b": np.ones(3, int)}


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: prox.GroupL1(1.0, LABELS | {"b": [0, 1]}), r"`groups` at \['b'\] has shape \[2\]"),
        (lambda: prox.GroupL1(1.0, LABELS | {"b": np.ones(3)}), r"`groups` at \['b'\] must hold integer"),
        (lambda: prox.GroupL1(1.0, {"a": LABELS["a"]}), r"`groups` has the structure dict\(\['a'\]\)"),
        (lambda: prox.GroupL1(1.0, axis=1), r"x\['b'\] has shape \(3,\)"),
        (lambda: prox.GroupL1({"a": np.ones(3), "b": 1.0}, axis=0), r"`weight` at \['a'\] has shape \(3,\)"),
        (lambda: prox.Box({"a": 0.0, "b": 2.0}, 1.0), r"`lower` at \['b'\] must be at most"),
        (lambda: prox.Box(0.0, {"a": -1.0, "b": 2.0}), r"`lower` at \['a'\] must be at most"),
    ],
)
def test_an_error_names_the_leaf(make, message):
    with pytest.raises((TypeError, ValueError), match=message):
        make().prox(X)
