"""Group labels for the rows of a matrix."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxprox
from jaxprox import losses, prox

LABELS, V = np.array([5, 0, 5, 2]), np.random.default_rng(0).normal(size=(4, 3))


def group_norms(x, labels):
    """For each row, the norm of its group."""
    return np.sqrt(np.bincount(labels, np.sum(x**2, axis=1)))[labels, None]


@pytest.mark.parametrize("labels", [LABELS, LABELS.tolist(), LABELS[:, None]])
def test_the_prox_and_the_value(labels):
    h, weights = prox.GroupL1([0.1, 9.0, 0.7], labels), np.array([[0.7], [0.1], [0.7], [9.0]])
    norms = group_norms(V, LABELS)
    np.testing.assert_allclose(h.prox(V), V * np.maximum(1 - weights / norms, 0))
    np.testing.assert_allclose(h(V), np.sum((weights * norms)[1:]))
    np.testing.assert_allclose(prox.GroupL2Ball(1.0, labels).prox(V), V / np.maximum(norms, 1))


def test_traced_labels_in_a_tree_whose_leaves_differ():
    def shrunk(rows, entries):
        return prox.GroupL1(1.0, {"w": rows, "b": entries}).prox({"w": V[:2], "b": V[2]})

    found = jax.jit(shrunk)(np.array([0, 1]), np.array([1, 1, 1]))
    np.testing.assert_allclose(found["b"], V[2] * (1 - 1 / np.linalg.norm(V[1:3])))


def test_labels_for_the_columns_are_refused():
    with pytest.raises(ValueError, match="or for each row"):
        prox.GroupL1(1.0, [0, 0, 1]).prox(V)


@pytest.mark.medium
@pytest.mark.quick(1)
@pytest.mark.parametrize("form", ["loss", "function", "dict"])
def test_a_multinomial_model_on_working_sets(form):
    rng = np.random.default_rng(1)
    A, labels = rng.normal(2, 1, size=(60, 600)).astype(np.float32), rng.permutation(600) // 3
    y = np.eye(4, dtype=np.float32)[np.argmax(A[:, :4] + rng.normal(size=(60, 4)), axis=1)]
    h, zeros = prox.GroupL1(11.0, groups=labels), np.zeros((600, 4), np.float32)

    def plain(w, b):
        return -jnp.sum(y * jax.nn.log_softmax(A @ w + b[None]))

    if form == "dict":
        sol = jaxprox.solve(lambda x: plain(**x), {"w": h, "b": None}, {"w": zeros, "b": zeros[0]})
    elif form == "function":
        sol = jaxprox.solve(lambda x: plain(*x), (h, None), (zeros, zeros[0]))
    else:
        sol = jaxprox.solve(losses.Multinomial(A, y, intercept=True), h)
    w, b = (sol.x["w"], sol.x["b"]) if form == "dict" else sol.x
    gradient, norms = np.asarray(jax.jit(jax.grad(plain))(w, b)), group_norms(np.asarray(w), labels)
    used = norms[:, 0] > 0
    assert "working sets" in repr(sol) and 3 < used.sum() < 100
    np.testing.assert_allclose(gradient[used], -11 * np.asarray(w)[used] / norms[used], atol=2e-3)
    assert group_norms(gradient, labels)[~used].max() <= 11
