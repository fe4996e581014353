"""The column operations of stored matrices, and unusual sparse input."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from jax.experimental import sparse as jsparse
from numpy.testing import assert_allclose

from jaxprox import linops
from tests.linops.catalogue import CATALOGUE, draw


@jax.jit
def _as_dense(A):
    """The matrix, read once from each direction."""
    return jax.vmap(A)(jnp.eye(A.shape[1])).T, jax.vmap(A.T)(jnp.eye(A.shape[0]))


def _assert_acts_as(A, matrix):
    assert_allclose(_as_dense(A), [matrix, matrix], atol=1e-13)


@pytest.mark.parametrize("name", ["dense", "dense-complex", "sparse-bcoo", "sparse-bcsr-complex"])
def test_columns_can_be_taken_and_several_targets_multiplied(name):
    A, matrix = CATALOGUE[name].operator(), CATALOGUE[name].matrix()
    _assert_acts_as(jax.jit(lambda A: A.take(jnp.array([2, 1])))(A), matrix[:, [2, 1]])
    A, x = A.replace(targets=(2,)), draw(matrix.shape[1], 2)
    assert_allclose(A.H(A(x)), matrix.conj().T @ matrix @ x, atol=1e-13)


@pytest.mark.parametrize("name", ["dense-complex", "sparse-csr-array", "sparse-coo-array", "sparse-bcoo"])
def test_column_squares_count_a_duplicate_as_one_entry(name):
    A, matrix = CATALOGUE[name].operator(), CATALOGUE[name].matrix()
    weights = draw(len(matrix)) ** 2
    assert_allclose(jax.jit(lambda A, w: A.column_squares(w))(A, weights), weights @ abs(matrix) ** 2)


_UNEVEN = (draw(40, 30) > 1) | (np.arange(30) == 3)


@pytest.mark.parametrize("matrix", [_UNEVEN, 3 * _UNEVEN, np.zeros((2, 3)), np.ones((1, 1))])
def test_boolean_integer_and_degenerate_sparse_matrices(matrix):
    _assert_acts_as(linops.Sparse(scipy.sparse.csc_array(matrix)), matrix)


@pytest.mark.parametrize("layout", [jsparse.BCOO, jsparse.BCSR])
def test_padded_and_traced_patterns(layout):
    matrix = CATALOGUE["sparse-bcoo"].matrix()
    with jax.numpy_dtype_promotion("standard"):
        padded = jax.jit(lambda matrix: layout.fromdense(matrix, nse=12))(matrix)
    _assert_acts_as(linops.Sparse(padded), matrix)
    _assert_acts_as(jax.jit(linops.Sparse)(padded), matrix)
