"""Batches, paths and devices."""

import contextlib
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from jax.sharding import AxisType, NamedSharding, PartitionSpec
from numpy.testing import assert_allclose
from sklearn.linear_model import Lasso, lasso_path

import jaxprox
from jaxprox import Status, losses, prox
from tests.driver.designs import design, lasso_slope

A, B = design(24, 30)
WIDE, TARGET = design(32, 520)
WEIGHTS = np.geomspace(20, 0.5, 48)


def reference(matrix, b, weights):
    return lasso_path(matrix, b, alphas=weights / len(b), tol=1e-14, max_iter=10**5)[1].T


def lasso(matrix, b, weight, **options):
    return jaxprox.solve(losses.LeastSquares(matrix, b), prox.L1(weight), **options)


@pytest.mark.x64
def test_each_lane_takes_the_steps_of_its_own_solve():
    steps = np.arange(48) + 5
    run = lambda weight, most: lasso(A, B, weight, max_steps=most, method="acgm", rtol=1e-3)  # noqa: E731
    batch, alone = jax.jit(jax.vmap(run))(WEIGHTS, steps), jax.jit(run)
    assert set(np.asarray(batch.status)) == {Status.CONVERGED, Status.MAX_STEPS}
    for lane in range(48):
        own = alone(WEIGHTS[lane], steps[lane])
        assert (batch.num_steps[lane], batch.num_trials[lane]) == (own.num_steps, own.num_trials)
        assert_allclose(batch.x[lane], own.x, atol=1e-12)


@pytest.mark.slow
def test_finished_lanes_stop_costing():
    calls = []

    def counted(v, step, weight):
        jax.debug.callback(lambda _: calls.append(1), step)
        return prox.L1(weight).prox(v, step)

    weights = np.r_[0.01, np.full(255, 1e3)]
    sols = jax.vmap(
        lambda w: jaxprox.solve(losses.LeastSquares(A, B), prox.Custom(counted, params=(w,)), max_steps=150)
    )(weights)
    jax.effects_barrier()
    assert sols.num_trials[0] > 150 and len(calls) < 64 * sols.num_trials[0]


@pytest.mark.medium
@pytest.mark.x64
@pytest.mark.quick(1)
@pytest.mark.parametrize("devices", [1, 4])
def test_a_sweep_that_qualifies_for_working_sets_shares_its_matrix(devices, monkeypatch):
    monkeypatch.setattr(jax, "device_count", lambda: devices)
    weights = WEIGHTS[: 44 + devices]
    compiled = jax.jit(jax.vmap(lasso, (None, None, 0))).lower(WIDE, TARGET, weights).compile()
    sols = compiled(WIDE, TARGET, weights)
    assert sols.converged.all()
    assert_allclose(sols.x, reference(WIDE, TARGET, weights), atol=1e-6)
    assert compiled.memory_analysis().temp_size_in_bytes < len(weights) * WIDE.nbytes


@pytest.mark.medium
@pytest.mark.devices
def test_nested_lanes_are_one_batch():
    def program(run):
        return jax.jit(run).lower(weights).compile()

    weights, targets = WEIGHTS[::6], B * np.linspace(1, 2, 6)[:, None]
    nested = program(jax.vmap(lambda w: jax.vmap(lambda b: lasso(A, b, w).x)(targets)))
    assert_allclose(nested(weights)[:, -1], reference(A, 2 * B, weights), atol=1e-6)
    assert "f64[4,12,30]" in nested.as_text()  # 48 lanes on four devices


@pytest.mark.x64
@pytest.mark.slow
@pytest.mark.parametrize("devices", [1, 4])
def test_nested_lanes_do_not_copy_a_matrix_that_only_one_vmap_maps(devices, monkeypatch):
    monkeypatch.setattr(jax, "device_count", lambda: devices)
    matrix, b = design(200, 60 + devices)
    matrices = matrix * np.array([1.0, 2.0])[:, None, None]
    run = jax.jit(jax.vmap(lambda matrix: jax.vmap(lambda w: lasso(matrix, b, w).x)(WEIGHTS)))
    compiled = run.lower(matrices).compile()
    assert_allclose(compiled(matrices)[1], reference(2 * matrix, b, WEIGHTS), atol=1e-6)
    assert largest_buffer(compiled) < 8 * matrices.size


@pytest.mark.x64
@pytest.mark.slow
def test_a_path_is_warm_started_and_differentiable():
    def follow(weights):
        sols = jaxprox.path(losses.LeastSquares(WIDE, TARGET), prox.L1, weights)
        return sols.x.sum(), sols

    weights = np.r_[WEIGHTS[:30], WEIGHTS[29]]
    slopes, sols = jax.jit(jax.grad(follow, has_aux=True))(weights)
    assert sols.converged.all() and 4 * sols.num_steps[-1] < sols.num_steps[-2]
    assert_allclose(sols.x, reference(WIDE, TARGET, weights), atol=1e-6)
    assert_allclose(slopes, [lasso_slope(WIDE, x).sum() for x in sols.x], rtol=1e-7, atol=1e-12)


@pytest.mark.x64
@pytest.mark.slow
def test_cross_validation_is_a_vmap_over_weights():
    masks = np.arange(24) % 3 != np.arange(3)[:, None]
    fold = lambda mask: jaxprox.path(losses.LeastSquares(A, B, weights=mask, intercept=True), prox.L1, [5, 2])  # noqa: E731
    w, b = jax.vmap(fold)(masks).x
    for k, mask in enumerate(masks):
        fitted = Lasso(2 / 16, tol=1e-14, max_iter=10**5).fit(A[mask], B[mask])
        assert_allclose(np.r_[w[k, 1], b[k, 1]], np.r_[fitted.coef_, fitted.intercept_], atol=1e-6)


@pytest.mark.x64
def test_lambda_max_against_its_formulas():
    y, two = B > 1, np.stack([B, B**2], axis=1)
    assert_allclose(jaxprox.lambda_max(losses.LeastSquares(A, B)), abs(B @ A).max())
    assert_allclose(
        jaxprox.lambda_max(losses.Logistic(A, y, intercept=True)), abs((y - y.mean()) @ A).max(), rtol=1e-7
    )
    assert_allclose(
        jaxprox.lambda_max(losses.LeastSquares(A, two), axis=1), np.linalg.norm(A.T @ two, axis=1).max()
    )


def split(array, kind):
    mesh = jax.make_mesh((4,), ("parts",), axis_types=(kind,))
    return jax.device_put(array, NamedSharding(mesh, PartitionSpec("parts")))


def largest_buffer(compiled):
    """The most entries that any one device holds in one floating array."""
    shapes = re.findall(r"f(?:32|64)\[([\d,]+)\]", compiled.as_text())
    return max(np.prod([int(n) for n in shape.split(",")]) for shape in shapes)


@pytest.mark.devices
@pytest.mark.slow
@pytest.mark.parametrize(("kind", "shape"), [(AxisType.Auto, (1000, 200)), (AxisType.Explicit, (200, 30))])
def test_rows_split_over_devices_are_never_gathered(kind, shape):
    matrix, b = design(*shape)

    def run(matrix, b):
        slope, x = jax.grad(lambda w: ((x := lasso(matrix, b, w).x).sum(), x), has_aux=True)(30.0)
        return x, slope

    arguments = split(matrix, kind), split(b, kind)
    compiled = jax.jit(run).lower(*arguments).compile()
    x, slope = compiled(*arguments)
    assert_allclose(x, reference(matrix, b, np.array([30.0]))[0], atol=1e-7)
    assert_allclose(slope, lasso_slope(matrix, x).sum(), rtol=1e-7)
    assert largest_buffer(compiled) <= matrix.size / 4


@pytest.mark.devices
@pytest.mark.quick(1)
@pytest.mark.parametrize("kind", [AxisType.Auto, AxisType.Explicit])
def test_lanes_split_over_devices_stay_there(kind):
    matrices = split(A * np.linspace(1, 2, 48)[:, None, None], kind)
    compiled = jax.jit(jax.vmap(lambda matrix: lasso(matrix, B, 2.0).x)).lower(matrices).compile()
    x = np.asarray(compiled(matrices))
    assert_allclose(x[-1], reference(2 * A, B, np.array([2.0]))[0], atol=1e-6)
    assert largest_buffer(compiled) <= matrices.size / 4


@pytest.mark.medium
@pytest.mark.quick(1)
@pytest.mark.parametrize("platform", ["cuda", "tpu"])
def test_solves_and_their_gradients_lower_for_accelerators(platform):
    dense, sparse = (
        losses.LeastSquares(WIDE.astype("f"), TARGET),
        losses.Logistic(scipy.sparse.csr_array(A.astype("f")), B > 0),
    )

    def total(weights):
        batch = jax.vmap(lambda w: jaxprox.solve(sparse, prox.L1Ball(w), method="sr2_fista").x)(weights)
        return jnp.sum(jaxprox.solve(dense, prox.L1(weights[0])).x) + jnp.sum(batch)

    exported = jax.export.export(jax.jit(jax.value_and_grad(total)), platforms=[platform])(jnp.ones(16, "f"))
    assert exported.platforms == (platform,) and "stablehlo.while" in exported.mlir_module()
    products = re.findall(r"stablehlo\.dot_general.*", exported.mlir_module())
    assert products and all("HIGHEST" in product for product in products)


@pytest.mark.medium
@pytest.mark.devices
@pytest.mark.quick(1)
@pytest.mark.parametrize("context", [jax.set_mesh, contextlib.nullcontext])
def test_a_plain_function_may_close_over_split_data(context):
    matrix, b = split(A, AxisType.Explicit), split(B, AxisType.Explicit)

    def f(x):
        return jnp.sum(jnp.square(jnp.where(True, matrix @ x - b, 0))) / 2

    with context(matrix.sharding.mesh):
        x, top = jaxprox.solve(f, prox.L1(2.0), np.zeros(30)).x, jaxprox.lambda_max(f, np.zeros(30))
    assert_allclose(x, reference(A, B, np.array([2.0]))[0], atol=1e-6)
    assert_allclose(top, abs(B @ A).max())
