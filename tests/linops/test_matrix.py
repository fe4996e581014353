"""The column operations of stored matrices, and unusual sparse input."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from jax.experimental import sparse as jsparse
from numpy.testing import assert_allclose, assert_array_equal

from jaxprox import linops, losses, solve
from tests.linops.catalogue import CATALOGUE, draw


@jax.jit
def _as_dense(A):
    """The matrix, read once from each direction."""
    return jax.vmap(A.forward)(jnp.eye(A.shape[1])).T, jax.vmap(A.backward)(jnp.eye(A.shape[0])).conj()


def _assert_acts_as(A, matrix):
    assert_allclose(_as_dense(A), [matrix, matrix], atol=1e-13)


@pytest.mark.x64
@pytest.mark.parametrize("name", ["dense", "dense-complex", "sparse-bcoo", "sparse-bcsr-complex"])
def test_columns_can_be_taken_and_several_targets_multiplied(name):
    A, matrix = CATALOGUE[name].operator(), CATALOGUE[name].matrix()
    _assert_acts_as(jax.jit(lambda A: A.take(jnp.array([2, 1])))(A), matrix[:, [2, 1]])
    A, x = A.replace(targets=(2,)), draw(matrix.shape[1], 2)
    assert_allclose(A.H(A(x)), matrix.conj().T @ matrix @ x, atol=1e-13)


@pytest.mark.x64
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


def _stored(layout, values, rows, columns, shape, index=np.int32):
    """A matrix that holds exactly these entries, which are in the order of the rows."""
    pointers = np.searchsorted(rows, np.arange(shape[0] + 1))
    if layout == "bcoo":
        return jsparse.BCOO((values, np.stack([rows, columns], axis=1).astype(index)), shape=shape)
    if layout == "bcsr":
        return jsparse.BCSR((values, np.array(columns, index), pointers.astype(index)), shape=shape)
    if layout == "csr":
        return scipy.sparse.csr_array((values, columns, pointers), shape=shape)
    return scipy.sparse.coo_array((values, (rows, columns)), shape=shape).asformat(layout)


_traced = jax.jit(linops.Sparse)
_WHOLE = [bool, np.int8, np.uint8, np.int16, np.uint16, np.int32, np.uint32, np.int64, np.uint64]


@pytest.mark.medium
@pytest.mark.x64
@pytest.mark.parametrize("x64", [False, True])
@pytest.mark.parametrize("dtype", [*_WHOLE, np.float16])
def test_duplicates_of_any_dtype_are_summed_as_floats(dtype, x64):
    with jax.enable_x64(x64):
        for layout in ("coo", "csr", "bcoo", "bcsr")[2 * (dtype is np.float16) :]:
            of_jax = layout.startswith("b")
            held = jax.dtypes.canonicalize_dtype(dtype) if of_jax else np.dtype(dtype)
            top = True if dtype is bool else (np.finfo if held.kind == "f" else np.iinfo)(held).max
            A = _stored(layout, np.array([top, top, 1], held), [0, 0, 1], [1, 1, 0], (2, 2))
            for operator in [linops.Sparse(A), *([_traced(A)] if of_jax else [])]:
                expected = [[0, 2 * float(top)], [1, 0]]
                assert_allclose(_as_dense(operator), [expected] * 2, rtol=1e-15 if x64 else 1e-7)
                assert jnp.issubdtype(operator.dtype, jnp.floating) == (dtype is np.float16)


_FORMATS = ["coo", "csr", "csc", "bsr", "dia", "dok", "lil"]


@pytest.mark.parametrize("layout", _FORMATS)
def test_a_large_integer_entry_is_solved_in_float32(layout):
    A = _stored(layout, np.array([3_000_000_000, 2_000_000_000]), [0, 1], [0, 1], (2, 2))
    with jax.enable_x64(False):
        assert_allclose(solve(losses.LeastSquares(A, [6e9, -2e9])).x, [2, -1], rtol=1e-5)


@pytest.mark.medium
@pytest.mark.x64
@pytest.mark.parametrize("layout", ["bcoo", "bcsr"])
@pytest.mark.parametrize("index", _WHOLE[1:])
def test_indices_of_any_dtype(layout, index):
    """The shape exceeds the narrowest types. Negative indices count from the end, as in JAX."""
    limits, expected = np.iinfo(index), np.zeros((300, 260))
    columns = [127, -2 if limits.min else 255, limits.max, limits.min]
    for row, value, column in zip([0, 1, 1, 120], [1.0, 2.0, 3.0, 4.0], columns, strict=True):
        if -260 <= column < 260:
            expected[row, column] += value
    values, rows = np.array([1.0, 2.0, 3.0, 4.0]), np.array([0, 1, 1, 120], index)
    A = _stored(layout, values, rows, np.array(columns, index), expected.shape, index)
    for build in (linops.Sparse, _traced):
        _assert_acts_as(build(A), expected)
        if layout == "bcoo":
            _assert_acts_as(build(jsparse.BCOO((A.data, A.indices[:, ::-1]), shape=(260, 300))), expected.T)


@jax.jit
def _products(A, xs):
    """Ax and Aᵀx for each x, and the same by transposing the other product."""
    ways = [A.forward, A.backward]
    ways += [lambda x, way=way: jax.vjp(way, xs[0])[1](x)[0] for way in ways[::-1]]
    return [jax.vmap(way)(xs) for way in ways]


@pytest.mark.parametrize("layout", [*_FORMATS, "bcoo", "bcsr"])
@pytest.mark.parametrize("matrix", [np.eye(4), 1.0 * (draw(12, 12) > -0.3) * (np.arange(12) != 5)[:, None]])
def test_padding_never_meets_an_entry_of_x(layout, matrix):
    clean, n = scipy.sparse.csr_array(matrix), len(matrix)
    if layout in _FORMATS:
        operators = [linops.Sparse(clean.tobsr((2, 2)) if layout == "bsr" else clean.asformat(layout))]
    else:
        rows, columns = (np.append(part, [n, n]) for part in np.nonzero(matrix))
        padded = _stored(layout, np.append(clean.data, [0, np.nan]), rows, columns, (n, n))
        with_values = jax.jit(lambda data: linops.Sparse(type(padded)((data, *pattern), shape=(n, n))))
        pattern = [padded.indices, *([padded.indptr] if layout == "bcsr" else [])]
        operators = [linops.Sparse(padded), _traced(padded), with_values(padded.data)]
    xs = np.vstack([np.where(np.eye(n), bad, 1.0) for bad in (np.inf, np.nan)])
    for operator in operators:
        assert_array_equal(_products(operator, xs), [(clean @ xs.T).T, (clean.T @ xs.T).T] * 2)


def test_the_padding_of_selected_columns_meets_none_either():
    chunks = linops.Sparse(scipy.sparse.eye_array(4)).by_column.select(jnp.array([0, 2], jnp.int32), 8)
    assert_array_equal(chunks.gather_product(jnp.array([np.inf, 1, 2, 3]), 2), [np.inf, 2])
    assert_array_equal(chunks.scatter_product(jnp.array([1, np.inf])), [1, 0, np.inf, 0])


def test_a_stored_zero_has_a_derivative():
    def total(values):
        return linops.Sparse(_stored("bcoo", values, [0, 1], [1, 0], (2, 2)))(np.array([3.0, 5.0])).sum()

    assert_array_equal(jax.jit(jax.grad(total))(np.array([0.0, 1.0])), [5, 3])


@pytest.mark.x64
def test_a_large_wide_matrix_times_one_vector_or_many():
    rng = np.random.default_rng(0)
    matrix, vectors = rng.normal(size=(520, 2048)), rng.normal(size=(3, 2048))
    np.testing.assert_allclose(jax.vmap(linops.Dense(matrix))(vectors), vectors @ matrix.T, atol=1e-10)


@pytest.mark.parametrize("layout", ["csr", "csc"])
@pytest.mark.parametrize("most", [3, 12, 200])
def test_unsorted_lines_of_any_length_are_read_and_left_as_they_were(layout, most):
    rng = np.random.default_rng(0)
    pointers = np.cumsum([0, 0, *rng.integers(most, size=38), 0])
    parts = rng.normal(size=pointers[-1]), rng.integers(40, size=pointers[-1]), pointers
    A = getattr(scipy.sparse, f"{layout}_array")(tuple(part.copy() for part in parts), shape=(40, 40))
    expected = np.zeros((40, 40))
    np.add.at(expected, (np.repeat(np.arange(40), np.diff(pointers)), parts[1]), parts[0])
    _assert_acts_as(linops.Sparse(A), expected if layout == "csr" else expected.T)
    for after, before in zip((A.data, A.indices, A.indptr), parts, strict=True):
        assert_array_equal(after, before)
