"""A variable with many leaves is solved as one vector, and the user sees only the pytree."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxprox
from jaxprox import prox
from jaxprox.flattening.packing import Packing, unpacked
from jaxprox.flattening.slices import slice_sums
from jaxprox.numerics import trees

SHAPES = {"a": (3, 2), "b": (), "c": (4,), "d": (2, 2, 2), "e": (0,)}


def tree_like(shapes, seed=0):
    rng = np.random.default_rng(seed)
    return {name: rng.normal(size=shape).astype(np.float32) for name, shape in shapes.items()}


def distance(x, target):
    return sum(jnp.sum(jnp.abs(x[name] - target[name]) ** 2) for name in x) / 2


def shrunk(v, weight):
    return np.sign(v) * np.maximum(np.abs(v) - weight, 0)


def assert_trees_close(found, expected, atol=1e-5):
    assert jax.tree.structure(found) == jax.tree.structure(expected)
    for a, b in zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True):
        assert a.shape == np.shape(b)
        assert_allclose(a, b, atol=atol)


def test_each_leaf_keeps_its_own_term_and_its_derivative():
    target = tree_like(SHAPES)
    target["z"] = np.array([3 + 4j, 0.1j], np.complex64)
    weights = np.array([0.1, 5.0, 0.2, 0.3], np.float32)

    def solved(target):
        h = {"a": prox.L1(0.4), "b": None, "c": prox.L1(weights), "d": prox.Simplex()}
        h |= {"e": prox.L1(1.0), "z": prox.L1(1.0)}
        return jaxprox.solve(distance, h, jax.tree.map(jnp.zeros_like, target), args=(target,)).x

    x, change = jax.jit(lambda target: jax.jvp(solved, (target,), (target,)))(target)
    expected = target | {"a": shrunk(target["a"], 0.4), "c": shrunk(target["c"], weights)}
    expected |= {"d": prox.Simplex().prox(target["d"]), "z": np.array([2.4 + 3.2j, 0])}
    assert_trees_close(x, expected)
    for name in "abc":
        assert_allclose(change[name], target[name] * (expected[name] != 0), atol=1e-4)


@pytest.mark.medium
@pytest.mark.parametrize("split", [False, True])
def test_a_state_keeps_the_paths_of_the_pytree_and_continues(split, tmp_path):
    target, scales = tree_like(SHAPES), jax.tree.map(np.exp, tree_like(SHAPES, 1))
    h = dict.fromkeys(SHAPES, prox.L1(0.3))
    h["c"] = prox.LinearConstraint(np.ones((1, 4)), upper=-9.0) if split else None

    def f(x):
        return distance(*(jax.tree.map(jnp.multiply, scales, own) for own in (x, target)))

    solve = jax.jit(lambda start, steps: jaxprox.solve(f, h, start, method="fista", max_steps=steps))
    first = solve(jax.tree.map(np.zeros_like, target), 3)
    assert jax.tree.map(np.shape, first.state.x) == SHAPES
    jaxprox.save_state(tmp_path / "state.npz", first.state)
    end = solve(jaxprox.load_state(tmp_path / "state.npz", like=first.state), 5000)
    expected = {name: shrunk(target[name], 0.3 / scales[name] ** 2) for name in SHAPES}
    multiplier = split * (target["c"].sum() + 9) / np.sum(scales["c"] ** -2)
    expected["c"] = target["c"] - multiplier * scales["c"] ** -2
    assert end.converged and not first.converged
    assert_trees_close(end.x, expected, 2e-3)
    assert_trees_close(end.dual, ([multiplier] * np.ones(1),) * split, 2e-3)


@pytest.mark.medium
def test_a_batch_of_solver_states_shows_the_pytree():
    targets = tree_like({name: (3, *shape) for name, shape in SHAPES.items()})
    solver = jaxprox.Solver()

    def ended(target):
        problem = jaxprox.Problem(distance, prox.L1(0.5), args=(target,))
        state = solver.init(problem, jax.tree.map(jnp.zeros_like, target))
        return jax.lax.while_loop(lambda state: state.running, lambda s: solver.step(problem, s), state)

    assert_trees_close(jax.jit(jax.vmap(ended))(targets).x, {k: shrunk(v, 0.5) for k, v in targets.items()})


def test_packing_leaves_the_components_of_the_termination_test_as_they_are():
    tree = jax.tree.map(jnp.abs, tree_like(SHAPES))
    packed, apart = (np.concatenate(slice_sums(own)) for own in (Packing.of(tree).pack(tree), tree))
    assert_array_equal(np.unique(packed.round(5)), np.unique(apart.round(5)))


def test_packing_in_any_order_leaves_the_random_probes_as_they_are():
    tree = tree_like(SHAPES)
    packed = dataclasses.replace(Packing.of(tree), groups=((3, 0, 4), (1, 2))).pack(tree)
    jax.tree.map(assert_array_equal, unpacked(trees.scrambled(packed)), trees.scrambled(tree))


def test_a_large_leaf_and_each_dtype_stay_apart():
    tree = [jnp.zeros(2), jnp.zeros((256, 256)), jnp.zeros(2, jnp.complex64), jnp.zeros((3, 3))]
    assert [array.shape for array in Packing.of(tree).pack(tree).arrays] == [(11,), (256, 256), (2,)]


@pytest.mark.medium
def test_twenty_leaves_take_at_most_twice_the_kernels_of_two():
    def kernels(count):
        target = tree_like(dict.fromkeys(map(str, range(count)), (40 // count,)))
        solve = jax.jit(lambda target: jaxprox.solve(distance, prox.L1(0.1), target, args=(target,)).x)
        return solve.lower(target).compile().as_text().count(" fusion(")

    assert kernels(20) <= 2 * kernels(2)
