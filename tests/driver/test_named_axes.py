"""Solves under `shard_map`, under a named `vmap` and on lanes that are split over devices."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.sharding import AxisType, NamedSharding
from jax.sharding import PartitionSpec as P
from numpy.testing import assert_allclose

import jaxprox
from jaxprox import linops, losses, prox
from tests.driver.support import lasso_residual, regression, toy

pytestmark = [pytest.mark.devices, pytest.mark.versions]

TARGETS = np.array([[3.0, -0.5, -2.0], [0.2, 4.0, 1.5], [-6.0, 0.7, 2.5], [9.0, -0.1, 5.0]])
ZERO = np.zeros(3)


def shrink(b, weight=1.0):
    return np.sign(b) * np.maximum(abs(b) - weight, 0)


def mesh_of(kind=AxisType.Auto):
    return jax.make_mesh((4,), ("parts",), axis_types=(kind,))


def on_devices(function, **options):
    """Like `vmap` over the first argument, with a device for each lane."""

    def block(own, *shared):
        return jax.tree.map(lambda leaf: leaf[None], function(own[0], *shared))

    def mapped(own, *shared):
        specs = (P("parts"), *[P()] * len(shared))
        return jax.shard_map(block, mesh=mesh_of(), in_specs=specs, out_specs=P("parts"), **options)(
            own, *shared
        )

    return mapped


def on_lanes(function):
    return lambda own, *shared: jax.vmap(lambda lane: function(lane, *shared), axis_name="parts")(own)


def lasso(b, weight, **options):
    return jaxprox.solve(toy, prox.L1(weight), ZERO, args=(b,), **options).x


def looping(b, weight):
    def f(x):
        return jnp.sum(lax.fori_loop(0, 2, lambda _, v: v - b / 2, x) ** 2) / 2

    return jaxprox.solve(f, prox.L1(weight), ZERO).x


def with_prox(b, weight):
    def shifted(v, step):
        return jax.nn.relu(v + b - step * weight) - jax.nn.relu(-v - b - step * weight) - b

    return jaxprox.solve(lambda x: x @ x / 2, prox.Custom(shifted), ZERO).x + b


def with_operator(b, weight):
    A = linops.FromFunction(lambda x: x * jnp.sign(b), 3)
    return jaxprox.solve(losses.LeastSquares(A, abs(b)), prox.L1(weight)).x


def shifted(b, weight, **options):
    """The lasso on the orthant of b, where its penalty is linear."""

    def f(x):
        return jnp.sum((2 + jnp.sin(b)) * (x - abs(b) + weight) ** 2)

    return jaxprox.solve(f, prox.NonNegative(), ZERO, **options).x * jnp.sign(b)


UNROLLED = {"adjoint": "unrolled", "max_steps": 200, "method": "ista"}
SOLVES = {
    "function": lasso,
    "loss": lambda b, w: jaxprox.solve(losses.LeastSquares(np.eye(3), b), prox.L1(w)).x,
    "loop in f": looping,
    "prox": with_prox,
    "operator": with_operator,
    "start": lambda b, w: jaxprox.solve(lambda x: toy(x, b), prox.L1(w), 2 * b).x,
    "shared data in f": lambda b, w: shifted(b, w),
    "copied data, unrolled": lambda b, w: shifted(b, lax.pcast(w, "parts", to="varying"), **UNROLLED),
    "throw": lambda b, w: lasso(b, w, throw=True),
    "unrolled": lambda b, w: lasso(b, w, **UNROLLED),
    "vmap": lambda b, w: jax.vmap(lasso, (None, 0))(b, jnp.stack([2 * w, w]))[1],
    "path": lambda b, w: jaxprox.path(lambda x: toy(x, b), prox.L1, jnp.stack([2 * w, w]), ZERO).x[1],
}


@pytest.mark.medium
@pytest.mark.quick(1)
@pytest.mark.parametrize("run", SOLVES.values(), ids=SOLVES)
def test_each_device_solves_its_own_problem(run):
    def total(targets, weight):
        x = on_devices(run)(targets, weight)
        return x.sum(), x

    (by_target, by_weight), x = jax.jit(jax.grad(total, (0, 1), has_aux=True))(TARGETS, 1.0)
    assert_allclose(x, shrink(TARGETS), atol=1e-7)
    assert_allclose(by_target, abs(TARGETS) > 1, atol=1e-7)
    assert_allclose(by_weight, -np.sign(shrink(TARGETS)).sum(), atol=1e-7)


def test_unrolled_steps_refuse_a_sum_that_devices_would_reach_at_different_times():
    run = on_devices(lambda b, weight: shifted(b, weight, **UNROLLED))
    with pytest.raises(NotImplementedError, match="its own copy"):
        jax.jit(jax.grad(lambda weight: run(TARGETS, weight).sum()))(1.0)


@pytest.mark.slow
@pytest.mark.parametrize("check", [True, False])
def test_devices_may_take_different_numbers_of_steps(check):
    A, b = regression()
    weights = np.array([0.1, 3.0, 30.0, 1e4])

    def run(weight):
        return jaxprox.solve(lambda x: toy(A @ x, b), prox.L1(weight), np.zeros(12))

    sols = on_devices(run, check_vma=check)(weights)
    assert sols.converged.all() and len(set(sols.num_steps.tolist())) > 2
    assert max(lasso_residual(A, b, w, x) for w, x in zip(weights, np.asarray(sols.x), strict=True)) < 1e-5


@pytest.mark.slow
def test_a_device_goes_on_from_its_state():
    def run(b):
        first = jaxprox.solve(toy, prox.L1(1.0), ZERO, args=(b,), max_steps=0)
        return jaxprox.solve(toy, prox.L1(1.0), first.state, args=(b,)).x

    assert_allclose(jax.jit(on_devices(run))(TARGETS), shrink(TARGETS), atol=1e-7)


def test_lambda_max_is_that_of_each_device():
    found = on_devices(lambda b: jaxprox.lambda_max(toy, ZERO, args=(b,)))(TARGETS)
    assert_allclose(found, abs(TARGETS).max(axis=1))


MAPS = {
    "vmap": on_lanes,
    "shard_map": on_devices,
    "unchecked shard_map": lambda function: on_devices(function, check_vma=False),
}


@pytest.mark.slow
@pytest.mark.parametrize("mapped", MAPS.values(), ids=MAPS)
def test_a_mean_over_lanes_in_f_makes_one_problem(mapped):
    def run(b, weight):
        return jaxprox.solve(lambda x: lax.pmean(toy(x, b), "parts"), prox.L1(weight), ZERO).x

    def total(targets, weight):
        x = mapped(run)(targets, weight)
        return x.sum() / 4, x

    (by_target, by_weight), x = jax.jit(jax.grad(total, (0, 1), has_aux=True))(TARGETS, 1.2)
    assert_allclose(x, [shrink(TARGETS.mean(axis=0), 1.2)] * 4, atol=1e-7)
    assert_allclose(by_target, [[0.25, 0, 0.25]] * 4, atol=1e-7)
    assert_allclose(by_weight, -2)


@pytest.mark.slow
@pytest.mark.parametrize("mapped", MAPS.values(), ids=MAPS)
def test_a_mean_of_the_data_in_f_leaves_each_lane_its_problem(mapped):
    def run(b):
        return jaxprox.solve(lambda x: toy(x, b - lax.pmean(b, "parts")), prox.L1(1.0), ZERO).x

    assert_allclose(mapped(run)(TARGETS), shrink(TARGETS - TARGETS.mean(axis=0)), atol=1e-7)


def disagreeing(b):
    return jaxprox.solve(lambda x: lax.pmean(toy(x, b), "parts"), prox.L1(abs(b[0]) / 9), ZERO)


@pytest.mark.slow
def test_lanes_of_one_problem_fail_if_their_terms_differ():
    assert not on_lanes(disagreeing)(TARGETS).converged.any()
    with pytest.raises(ValueError, match="exchanges values over the axis 'parts'"):
        on_devices(disagreeing)(TARGETS)


@pytest.mark.slow
@pytest.mark.parametrize("kind", [AxisType.Auto, AxisType.Explicit])
@pytest.mark.parametrize("wrap", [jax.jit, lambda function: function], ids=["jit", "bare"])
def test_lanes_split_over_devices_may_throw(kind, wrap):
    sharding = NamedSharding(mesh_of(kind), P("parts"))
    run = wrap(jax.vmap(lambda b: lasso(b, 1.0, throw=True)))
    with pytest.raises(Exception, match=r"1 of 4 solves failed\. Number 3 ended with NON_FINITE"):
        jax.block_until_ready(run(jax.device_put(np.where(TARGETS == 9, np.nan, TARGETS), sharding)))
    run = wrap(jax.vmap(jax.value_and_grad(lambda b: lasso(b, 1.0, throw=True).sum())))
    with jax.set_mesh(sharding.mesh):
        total, slope = run(jax.device_put(TARGETS, sharding))
    assert_allclose(total, shrink(TARGETS).sum(axis=1), atol=1e-7)
    assert_allclose(slope, abs(TARGETS) > 1, atol=1e-7)
    jax.effects_barrier()  # JAX holds an error for this barrier until a new program has run


@pytest.mark.slow
@pytest.mark.parametrize("kind", [AxisType.Auto, AxisType.Explicit])
def test_rows_split_over_devices_may_throw(kind):
    data = jax.device_put(regression(), NamedSharding(mesh_of(kind), P("parts")))

    @jax.jit(static_argnums=1)
    def run(data, steps):
        return jaxprox.solve(losses.LeastSquares(*data), max_steps=steps, throw=True).x

    with pytest.raises(Exception, match="ended with MAX_STEPS"):
        jax.block_until_ready(run(data, 1))
    assert_allclose(run(data, 9999), np.linalg.lstsq(*regression())[0], atol=1e-6)
    jax.effects_barrier()


@pytest.mark.slow
def test_one_device_of_a_shard_map_may_throw():
    def run(targets):
        return jax.jit(on_devices(lambda b: lasso(b, 1.0, throw=True)))(targets)

    with pytest.raises(Exception, match="ended with NON_FINITE"):
        np.asarray(run(np.where(TARGETS == 9, np.nan, TARGETS)))
    assert_allclose(run(TARGETS), shrink(TARGETS), atol=1e-7)
    jax.effects_barrier()
