"""The partial likelihood, against Efron's formula written out in NumPy."""

import jax
import numpy as np
import pytest
import scipy.sparse
from jax.experimental.sparse import BCOO
from jax.sharding import AxisType, NamedSharding, PartitionSpec
from scipy.special import logsumexp

import jaxprox
from jaxprox import linops, losses, prox
from jaxprox.losses.recurrence import running_sums
from tests.losses.catalogue import EVENTS, TIMES, WEIGHTS, A, B, M, N, differences
from tests.losses.test_linear import assert_same, value_and_gradient

X = np.linspace(-0.5, 0.7, N)


def efron(x, design=A, time=TIMES, event=EVENTS, weights=None, offset=0.0):
    """The value and the gradient."""
    weights = np.ones(len(time)) if weights is None else weights
    z, observed = design @ x + offset, event & (weights > 0)
    value, slope = -(weights * event) @ z, -weights * event
    for moment in np.unique(time[observed]):
        at_risk, tied = (time >= moment) & (weights > 0), observed & (time == moment)
        for gone in np.arange(tied.sum()) / tied.sum():
            logs = z[at_risk] + np.log((weights * (1 - gone * tied))[at_risk])
            value += weights[tied].mean() * logsumexp(logs)
            slope[at_risk] += weights[tied].mean() * np.exp(logs - logsumexp(logs))
    return value, slope @ design


def assert_optimal(x, gradient, weight, rtol):
    x, weight = np.asarray(x), np.broadcast_to(weight, x.shape)
    assert 0 < np.count_nonzero(x) < len(x) and np.all(np.abs(gradient) <= weight * (1 + rtol))
    np.testing.assert_allclose(gradient[x != 0], -(weight * np.sign(x))[x != 0], rtol=rtol)


@pytest.mark.x64
@pytest.mark.parametrize("length", [1, 2, 9, 11])
def test_running_sums(length):
    decays, terms = np.linspace(0, 1, length)[::-1], np.cos(np.arange(2.0 * length)).reshape(2, -1)
    expected = terms.copy()
    for k in range(1, length):
        expected[:, k] += decays[k] * expected[:, k - 1]
    np.testing.assert_allclose(jax.jit(running_sums)(decays, terms), expected)


@pytest.mark.x64
@pytest.mark.parametrize(
    "time", [TIMES, np.arange(M) * 7 % M, np.zeros(M)], ids=["tied", "distinct", "equal"]
)
@pytest.mark.parametrize("weights", [None, WEIGHTS])
def test_value_and_gradient(time, weights):
    f = losses.Cox(A, time, EVENTS, weights=weights, offset=B)
    assert_same(value_and_gradient(f, X), efron(X, A, time, EVENTS, weights, B), rtol=1e-11)


@pytest.mark.x64
def test_traced_data_and_a_batch_of_masks_give_the_losses_of_the_subsets():
    masks = np.stack([np.arange(M) % 3 > 0, TIMES < 3, ~EVENTS, np.zeros(M, bool)])

    @jax.jit
    def of_subsets(*data):
        f = losses.Cox(*data)
        return jax.vmap(lambda mask: value_and_gradient(f.replace(weights=mask), X))(masks)

    values, gradients = of_subsets(A, TIMES, EVENTS)
    for value, gradient, mask in zip(values, gradients, masks, strict=True):
        assert_same((value, gradient), efron(X, A[mask], TIMES[mask], EVENTS[mask]), atol=1e-12)


@pytest.mark.x64
@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_array])
def test_a_row_of_weight_zero_is_absent(form):
    design, time, event, offset = A + 100, TIMES.copy(), EVENTS.astype(float), B.copy()
    first, second, third, fourth = np.flatnonzero(WEIGHTS == 0)
    design[first, 0], design[second], time[second], event[third] = np.nan, -1e100, np.nan, 7
    offset[third], offset[fourth] = np.nan, 1e6
    f = losses.Cox(form(design), time, event, weights=WEIGHTS, offset=offset)
    assert_same(value_and_gradient(f, X), efron(X, weights=WEIGHTS, offset=B), rtol=1e-10)


@pytest.mark.medium
@pytest.mark.parametrize("form", [np.asarray, jax.numpy.asarray, scipy.sparse.csc_array, BCOO.fromdense])
def test_a_large_mean_costs_no_digits(form):
    design = np.column_stack([A[:, :2] + [1e5, -1e5], np.maximum(A[:, 2:], 0)]).astype(np.float32)
    given = form(design.copy())
    found = value_and_gradient(losses.Cox(given, TIMES, EVENTS), X.astype(np.float32))
    assert_same(found, efron(X, design.astype(float)), rtol=2e-5)
    np.testing.assert_array_equal(given.todense() if hasattr(given, "todense") else given, design)


@pytest.mark.devices
@pytest.mark.slow
def test_rows_that_are_split_over_an_explicit_mesh():
    mesh = jax.make_mesh((4,), ("rows",), axis_types=(AxisType.Explicit,))
    data = jax.device_put((A, TIMES, EVENTS), NamedSharding(mesh, PartitionSpec("rows")))
    with jax.set_mesh(mesh):
        x = jax.jit(lambda *data: jaxprox.solve(losses.Cox(*data), prox.L1(4.0)).x)(*data)
        np.testing.assert_allclose(jaxprox.solve(losses.Cox(*data), prox.L1(4.0)).x, x, atol=1e-8)
    assert_optimal(x, efron(np.asarray(x))[1], 4.0, 1e-7)


def test_rows_that_are_left_out_later_do_not_spoil_the_others():
    design, kept = np.vstack([A, np.full((2 * M, N), 1e9)]).astype(np.float32), np.arange(3 * M) < M
    f = losses.Cox(design, np.tile(TIMES, 3), np.tile(EVENTS, 3)).replace(weights=kept)
    assert_same(value_and_gradient(f, X.astype(np.float32)), efron(X), rtol=1e-4)


def test_a_missing_time_is_not_passed_over():
    value, gradient = value_and_gradient(losses.Cox(A, np.where(EVENTS, TIMES, np.nan), EVENTS), X)
    assert np.isnan(value) and np.isnan(gradient).all()


@pytest.mark.parametrize("size", [1, 100, 1e4])
def test_large_scores_and_close_times_in_single_precision(size):
    design, x = A.astype(np.float32), (size * X).astype(np.float32)
    f = losses.Cox(design, 1.7e9 + TIMES, EVENTS, weights=WEIGHTS)
    expected = efron(x.astype(float), design.astype(float), weights=WEIGHTS)
    assert_same(value_and_gradient(f, x), expected, rtol=1e-4)


def test_the_gradient_keeps_its_digits_where_the_order_is_all_but_certain():
    """A gradient that rounded to zero would certify a minimiser where there is none."""
    f = losses.Cox(np.float32([[1], [0], [-1]]), [1, 2, 3], [1, 1, 1])
    np.testing.assert_allclose(value_and_gradient(f, np.float32([30]))[1], -2 * np.exp(-30), rtol=1e-5)


@pytest.mark.medium
@pytest.mark.x64
def test_a_matrix_free_operator_and_the_bound_on_the_curvature():
    free = linops.FromFunction(lambda v: jax.numpy.dot(A, v), (N,))
    assert_same(value_and_gradient(losses.Cox(free, TIMES, EVENTS), X), efron(X))
    diagonal, product = jax.jit(lambda f: (f.curvature(X).diagonal, f.hessian(X)(X)))(
        losses.Cox(A + 50, TIMES, EVENTS)
    )
    hessian = np.array([differences(lambda x, j=j: efron(x)[1][j], X) for j in range(N)])
    np.testing.assert_allclose(product, hessian @ X, rtol=1e-6)
    assert np.all((np.diag(hessian) <= diagonal) & (diagonal <= 2 * np.diag(hessian)))


@pytest.mark.medium
@pytest.mark.quick(1)
@pytest.mark.parametrize(
    ("columns", "form"), [(8, "traced"), (8, "sparse"), (600, "traced"), (600, "sparse")]
)
def test_raw_columns_in_single_precision(columns, form):
    rng = np.random.default_rng(8)
    standard, spreads = rng.normal(size=(150, columns)), 10 ** rng.uniform(-2, 4, columns)
    design = ((standard + 3000) * spreads).astype(np.float32)
    time, event = (
        np.ceil(5 * rng.exponential(np.exp(standard[:, 0] - standard[:, 1]))),
        rng.uniform(size=150) < 0.7,
    )

    def fit(design):
        return jaxprox.solve(losses.Cox(design, time, event), prox.L1(15 * spreads))

    sol = jax.jit(fit)(design) if form == "traced" else fit(scipy.sparse.csr_array(design))
    assert sol.converged and ("working sets" in repr(sol)) == (columns == 600)
    assert_optimal(
        sol.x, efron(np.asarray(sol.x, float), design.astype(float), time, event)[1], 15 * spreads, 1e-4
    )


@pytest.mark.x64
@pytest.mark.slow
def test_a_batch_of_folds():
    masks = np.arange(M) % 3 != np.arange(3)[:, None]
    xs = jax.vmap(lambda mask: jaxprox.solve(losses.Cox(A, TIMES, EVENTS, weights=mask), prox.L1(2.0)).x)(
        masks
    )
    for x, mask in zip(np.asarray(xs), masks, strict=True):
        assert_optimal(x, efron(x, A[mask], TIMES[mask], EVENTS[mask])[1], 2.0, 1e-7)


@pytest.mark.x64
@pytest.mark.slow
def test_the_derivatives_of_the_solution():
    @jax.jit
    def total(t):
        f = losses.Cox(
            A + t[0] * A[::-1] + 9, TIMES, EVENTS, weights=WEIGHTS * (1 + t[1] * B**2), offset=t[2] * B
        )
        return jaxprox.solve(f, prox.L1(t[3]), rtol=1e-13).x.sum()

    t = np.array([0.1, 0.2, 0.3, 1.5])
    np.testing.assert_allclose(jax.grad(total)(t), differences(total, t, 1e-5), rtol=1e-5)


@pytest.mark.x64
@pytest.mark.slow
@pytest.mark.lenient
def test_against_skglm():
    skglm = pytest.importorskip("skglm")
    peer = skglm.CoxEstimator(alpha=0.05, l1_ratio=1.0, method="efron", tol=1e-10, max_iter=200)
    peer.fit(A, np.column_stack([TIMES, EVENTS]))
    sol = jaxprox.solve(losses.Cox(A, TIMES, EVENTS) / M, prox.L1(0.05))
    np.testing.assert_allclose(sol.x, peer.coef_, atol=1e-6)


@pytest.mark.parametrize(
    ("arguments", "error", "words"),
    [
        ((A, EVENTS, TIMES), ValueError, "`event` must be 1 or True for an event"),
        ((A, TIMES[1:], EVENTS), ValueError, "vectors of one length"),
        ((A.T, TIMES, EVENTS), ValueError, "transposed"),
        ((A, 1j * TIMES, EVENTS), TypeError, "complex `time`"),
        ((1j * A, TIMES, EVENTS), TypeError, "real data"),
    ],
)
def test_errors(arguments, error, words):
    with pytest.raises(error, match=words):
        losses.Cox(*arguments)
