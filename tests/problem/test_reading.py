"""Reading variables and parameters, and the rules on their values."""

import jax
import numpy as np
import pytest

from jaxprox.inputs.arrays import as_variable
from jaxprox.inputs.node import Node, entrywise, is_valid, scalar, static
from jaxprox.inputs.parameters import spread
from jaxprox.inputs.ranges import NONNEGATIVE, POSITIVE

pytestmark = pytest.mark.versions

X = {"w": np.zeros((2, 3), np.float32), "b": np.zeros((), np.float32)}


@pytest.mark.x64
def test_a_list_of_numbers_is_one_array_and_the_widest_leaf_sets_the_precision():
    x = as_variable({"a": [[1, 2]], "b": [np.float32([1]), np.complex64([1j])], "c": (1, 2.0)}, "x")
    found = jax.tree.map(lambda leaf: f"{leaf.dtype}{leaf.shape}", x)
    assert found == {"a": "float64(1, 2)", "b": ["float64(1,)", "complex128(1,)"], "c": ("float64()",) * 2}


@pytest.mark.parametrize(
    ("w", "expected"), [(2, [[2] * 3] * 2), ([1, 2, 3], [[1, 2, 3]] * 2), ([[1], [2]], [[1] * 3, [2] * 3])]
)
def test_a_parameter_spreads_to_the_variable(w, expected):
    found = spread({"w": w, "b": 5}, X, "weight")
    np.testing.assert_array_equal(found["w"], np.float32(expected), strict=True)
    assert found["b"] == 5


@pytest.mark.parametrize(
    "value", [np.ones(3), {"w": 1}, {"w": [1, 2], "b": 1}, {"w": 1, "b": [1]}, {"w": {"v": 1}, "b": 1}]
)
def test_a_parameter_never_enlarges_or_misfits_the_variable(value):
    with pytest.raises(ValueError, match="`weight`"):
        spread(value, X, "weight")


class Example(Node):
    size: float = scalar(POSITIVE)
    weights: object = entrywise(NONNEGATIVE, default=None)
    label: str = static(default="a")


def test_only_numbers_are_leaves_and_host_scalars_look_alike():
    for size in (2, 2.0, np.float32(2), np.array(2)):
        (leaf,) = jax.tree.leaves(Example(size))
        assert (type(leaf), leaf) == (float, 2.0)
    assert jax.tree.structure(Example(1, label="b")) != jax.tree.structure(Example(1))


def test_one_rule_serves_known_and_traced_values():
    with pytest.raises(ValueError, match=r"^Example: `weights` must be zero or positive; got -2\.$"):
        Example(1, {"a": np.array([1, -2])})
    check = jax.jit(jax.vmap(lambda size, weight: is_valid([Example(size, {"a": weight})])))
    assert check(np.array([1, 0, 1, np.nan]), np.array([0, 0, -1.0, 0])).tolist() == [
        True,
        False,
        False,
        False,
    ]
