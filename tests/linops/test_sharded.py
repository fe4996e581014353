"""A sparse matrix that is split by rows over devices."""

import json
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from jax.experimental import sparse as jsparse
from jax.sharding import AxisType, NamedSharding, PartitionSpec
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.linear_model import Lasso, LassoCV, QuantileRegressor

import jaxprox
from jaxprox import linops, losses, prox

pytestmark = pytest.mark.devices

both_kinds = pytest.mark.parametrize("kind", [AxisType.Explicit, AxisType.Auto])


def by_rows(kind=AxisType.Auto):
    return NamedSharding(jax.make_mesh((4,), ("parts",), axis_types=(kind,)), PartitionSpec("parts"))


def design(m, n, density):
    """A matrix whose columns differ widely in scale, and a target."""
    rng = np.random.default_rng(0)
    A = rng.normal(size=(m, n)) * (rng.random((m, n)) < density)
    return scipy.sparse.csr_array(A * 10 ** rng.uniform(-1, 1, n)), A[:, :5].sum(axis=1) + rng.normal(
        size=m
    ) / 4


def lasso(A, b, weight, intercept=False):
    return (
        Lasso(weight / len(b), fit_intercept=intercept, tol=1e-13, max_iter=10**5).fit(A.toarray(), b).coef_
    )


def exchanged(compiled):
    """The shapes of the arrays that the devices sum, and the types of those that they move in other ways."""
    found = re.findall(r"= (.*) (all-[\w-]+|collective-[\w-]+|reduce-scatter)\(", compiled.as_text())
    arrays = [(name, array) for types, name in found for array in re.findall(r"\w+\[[\d,]+\]", types)]
    sums = [json.loads(array[array.index("[") :]) for name, array in arrays if name == "all-reduce"]
    return sums, [array for name, array in arrays if name != "all-reduce"]


@pytest.mark.quick(2)
@pytest.mark.parametrize("rows", [9, 1, 40])
def test_the_column_operations_match_those_of_the_whole_matrix(rows):
    A, _ = design(rows, 6, 0.6)
    matrix, roots, scales, means = A.toarray(), np.linspace(1, 2, rows), np.arange(1.0, 8), np.arange(6.0)

    @jax.jit
    def run(A):
        few, all_columns = A.take(jnp.array([4, 1])), A.take(jnp.arange(6)[::-1])
        products = few.forward(means[:2]), all_columns.forward(means), all_columns.backward(roots)
        return (
            *products,
            A.column_squares(roots),
            A.magnitudes(1).forward(means),
            A.gram(roots, scales, means),
        )

    *results, gram = run(linops.ShardedSparse(A, by_rows()))
    expected = [
        matrix[:, 1],
        matrix @ means[::-1],
        (roots @ matrix)[::-1],
        roots @ matrix**2,
        abs(matrix) @ means,
    ]
    for result, wanted in zip(results, expected, strict=True):
        assert_allclose(result, wanted, atol=1e-12)
    factor = roots[:, None] * np.column_stack([matrix - means, np.ones(rows)]) * scales
    assert_allclose(gram, factor.T @ factor, rtol=1e-4)


@pytest.mark.medium
@pytest.mark.quick(1)
@both_kinds
@pytest.mark.parametrize(("m", "n", "density"), [(2000, 40, 0.3), (404, 2000, 0.1)])
def test_a_solve_and_its_gradient_never_gather_the_entries(kind, m, n, density):
    A, b = design(m, n, density)
    weight = abs(b @ A).max() / 5

    def run(A, b):
        def total(weight):
            x = jaxprox.solve(losses.LeastSquares(A, b, weights=jnp.ones(m)), prox.L1(weight)).x
            return x.sum(), x

        return jax.grad(total, has_aux=True)(weight)

    arguments = linops.ShardedSparse(A, by_rows(kind)), jax.device_put(b, by_rows(kind))
    assert all(leaf.addressable_shards[0].data.size == leaf.size / 4 for leaf in jax.tree.leaves(arguments))
    compiled = jax.jit(run).lower(*arguments).compile()
    slope, x = compiled(*arguments)
    assert_allclose(x, expected := lasso(A, b, weight), atol=1e-7)
    used = A.toarray()[:, expected != 0]
    assert_allclose(slope, -np.linalg.solve(used.T @ used, np.sign(expected[expected != 0])).sum(), rtol=1e-6)
    sums, others = exchanged(compiled)
    assert sums and all(
        shape[0] <= n + 1 and shape[0] not in (m, m / 4) and len(set(shape)) == 1 for shape in sums
    )
    assert others in ([], [f"pred[4,{m // 4}]"])  # the mask of faulty rows, as the loss is built


@pytest.mark.slow
@both_kinds
def test_a_batch_in_float32_with_uneven_blocks_and_a_hidden_fault(kind):
    A, b = design(203, 20, 0.3)
    faulty, weights = A.astype(np.float32), np.array([5.0, 20.0], np.float32)
    faulty.data[-1] = np.nan
    f = losses.LeastSquares(
        linops.ShardedSparse(faulty, by_rows(kind)), b, weights=np.arange(203) < 202, intercept=True
    )
    sols = jax.vmap(lambda weight: jaxprox.solve(f, prox.L1(weight)))(weights)
    assert sols.converged.all() and sols.x[0].dtype == np.float32
    assert_allclose(sols.x[0], [lasso(A[:-1], b[:-1], weight, True) for weight in weights], atol=2e-4)


@pytest.mark.slow
@both_kinds
def test_other_calls_take_it(kind):
    A, b = design(120, 8, 0.5)
    operator, target = linops.ShardedSparse(A, by_rows(kind)), jax.device_put(b, by_rows(kind))
    f, values = losses.LeastSquares(operator, target), np.array([30.0, 3.0, 0.3])
    assert_allclose(jaxprox.lambda_max(f), abs(b @ A).max())
    written = jaxprox.solve(lambda x: jnp.sum((operator(x) - target) ** 2) / 2, prox.L1(3.0), np.zeros(8))
    assert_allclose(written.x, lasso(A, b, 3.0), atol=1e-6)
    peer = LassoCV(alphas=values / 120, cv=3, fit_intercept=False, tol=1e-13).fit(A.toarray(), b)
    cv = jaxprox.cross_validate(f, prox.L1, values, np.arange(120) // 40)
    assert_allclose(cv.scores, peer.mse_path_.T / 2, rtol=1e-6)
    median = jaxprox.solve(losses.Quantile(operator, target), prox.L1(1.0))
    assert_allclose(
        median.x, QuantileRegressor(alpha=1 / 120, fit_intercept=False).fit(A, b).coef_, atol=1e-5
    )


@both_kinds
def test_a_bcoo_that_is_split_over_a_mesh_stays_split(kind):
    matrix = np.kron(np.eye(4), [[1.0, 2.0], [0.0, 3.0]])
    whole = jsparse.BCOO((matrix[matrix != 0], np.argwhere(matrix)), shape=(8, 8))
    A = losses.LeastSquares(jax.device_put(whole, by_rows(kind)), np.ones((8, 2))).A
    assert type(A) is linops.ShardedSparse and type(linops.as_operator(whole)) is linops.Sparse
    assert_array_equal(A(np.eye(8, 2)), matrix[:, :2])


@pytest.mark.parametrize("axes", ["first", ("first", "second")])
def test_the_rows_may_take_some_axes_of_a_mesh_or_all(axes):
    A, y = design(10, 3, 0.7)
    sharding = NamedSharding(jax.make_mesh((2, 2), ("first", "second")), PartitionSpec(axes, None))
    assert_allclose(linops.ShardedSparse(A, sharding).H(y), y @ A)


def test_bad_arguments():
    A, mesh = scipy.sparse.eye_array(4), by_rows().mesh
    with pytest.raises(TypeError, match="NamedSharding`; got Mesh"):
        linops.ShardedSparse(A, mesh)
    for spec in (PartitionSpec(), PartitionSpec(None, "parts")):
        with pytest.raises(ValueError, match="must split the rows"):
            linops.ShardedSparse(A, NamedSharding(mesh, spec))
    with pytest.raises(TypeError, match="must be a SciPy sparse matrix"):
        linops.ShardedSparse(np.eye(4), by_rows())
    with pytest.raises(TypeError, match="`A` is traced"):
        jax.jit(lambda A: linops.ShardedSparse(A, by_rows()))(jsparse.BCOO.from_scipy_sparse(A))
