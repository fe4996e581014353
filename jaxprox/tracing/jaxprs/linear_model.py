"""Finding f(x) = Σᵢ φᵢ((Aw + b)ᵢ) + r(x), where w and b are the leaves of x and r is a diagonal quadratic."""

import math
from typing import Any, Literal, NamedTuple

from jax.extend.core import Var

from jaxprox.numerics.dtypes import is_complex
from jaxprox.tracing.jaxprs.degrees import Degrees
from jaxprox.tracing.jaxprs.flat import Flat, Part, variables
from jaxprox.tracing.jaxprs.forms import Unknown
from jaxprox.tracing.jaxprs.locality import (
    VIEWS,
    Form,
    Local,
    Spread,
    forms_of,
    local,
    primitives_in,
    shape_of,
)

Storage = Literal["dense", "bcoo", "bcsr"]

_STORAGE: dict[str, Storage] = {
    "dot_general": "dense",
    "bcoo_dot_general": "bcoo",
    "bcsr_dot_general": "bcsr",
}
_KINKS = {"abs", "max", "min", "clamp", "select_n", "sign"}
_TRANSCENDENTAL = {"exp", "log1p", "logistic", "tanh"}


class StoredMatrix(NamedTuple):
    """A. `arrays` gives the operands of the product that hold it. Its `shape` is the one it is stored in."""

    arrays: Part
    storage: Storage
    shape: tuple[int, ...]
    transposed: bool  # whether it is stored with a column for each sample


class LinearModelParts(NamedTuple):
    """The parts of such an f.

    Attributes:
        matrix: A.
        coefficients: The place of w among the leaves. If there is another leaf, it is b.
        feature_axis: The axis of w that A multiplies.
        product_shape: The shape that the program gives Aw.
        sample_axis: The axis of that which runs along the samples.
        penalties: From the leaves to the scalars through which r enters, or None if there is no r.
        rest: From Aw, b if there is one, and those scalars, to f.
        entrywise: Whether each φᵢ is a sum over the outputs of the model.
        smooth: Whether φ″ is likely to be continuous.
    """

    matrix: StoredMatrix
    coefficients: int
    feature_axis: int
    product_shape: tuple[int, ...]
    sample_axis: int
    penalties: Part | None
    rest: Part
    entrywise: bool
    smooth: bool


def _require(condition: Any) -> None:
    if not condition:
        raise Unknown


def _size(atom: Any) -> int:
    return math.prod(shape_of(atom))


def _is_view(equation: Any) -> bool:
    name, operand, result = equation.primitive.name, equation.invars[0], equation.outvars[0]
    return name in VIEWS or (name == "convert_element_type" and operand.aval.dtype == result.aval.dtype)


def _sign(equation: Any, operand: Any) -> int:
    """The factor with which an operand enters a view, a negation, a sum or a difference."""
    name = equation.primitive.name
    _require(_is_view(equation) or name in ("neg", "add", "sub"))
    return -1 if name == "neg" or (name == "sub" and operand is equation.invars[1]) else 1


def _back_to_leaf(flat: Flat, degrees: Degrees, value: Any) -> tuple[list[Any], int]:
    """The values from a leaf on to this one, and the sign in value = ±leaf + constant."""
    chain, sign = [value], 1
    while value not in flat.leaves:
        equation = flat.sources[value]
        moving = [operand for operand in equation.invars if degrees[operand]]
        _require(len(moving) == 1)
        value, sign = moving[0], sign * _sign(equation, moving[0])
        chain.insert(0, value)
    return chain, sign


def _labels_of(flat: Flat, source: Var, value: Any) -> tuple[int | None, ...]:
    """The axis of `source` that each axis of `value` runs along."""
    form = forms_of(flat.needed([value], [source]), {source: local(source)})[value]
    if not isinstance(form, Local):
        raise Unknown
    return form.labels


def _operands(flat: Flat, degrees: Degrees, product: Any) -> tuple[StoredMatrix, Var, int, int]:
    """A, the leaf w, the axis of w that A multiplies, and the axis of the product that has the samples."""
    storage, (summed, shared) = _STORAGE[product.primitive.name], product.params["dimension_numbers"]
    side = 1 if degrees[product.invars[0]] else 0  # that of the matrix
    _require(len(summed[0]) == 1 and not shared[0] and (storage == "dense" or side == 0))
    vector, arrays = (
        (product.invars[0], product.invars[1:]) if side else (product.invars[-1], product.invars[:-1])
    )
    shape = shape_of(arrays[0]) if storage == "dense" else tuple(product.params["lhs_spinfo"].shape)
    transposed = summed[side][0] == 0
    _require(len(shape) == 2 and min(shape) > 1 and not any(is_complex(array.aval) for array in arrays))
    if storage != "dense":  # with no batch or dense axes
        _require(len(shape_of(arrays[0])) == 1 and not (transposed and storage == "bcsr"))
        _require(shape_of(arrays[1])[1:] == ((2,) if storage == "bcoo" else ()))
    chain, _ = _back_to_leaf(flat, degrees, vector)
    w, result = chain[0], product.outvars[0]
    _require(all(_is_view(flat.sources[value]) for value in chain[1:]) and _size(w) == _size(vector))
    _require(sum(n > 1 for n in shape_of(w)) <= 2 and w.aval.dtype == result.aval.dtype)
    _require(not is_complex(w.aval))
    feature_axis = _labels_of(flat, w, vector)[summed[1 - side][0]]
    assert feature_axis is not None
    matrix = StoredMatrix(flat.part("matrix", [], arrays), storage, shape, transposed)
    return matrix, w, feature_axis, len(shape_of(result)) - 1 if side else 0


def _intercept_chain(flat: Flat, degrees: Degrees, z: Var, sample_axis: int, b: Var) -> tuple[Any, list[Any]]:
    """The equation that adds b to each row of z = Aw, and the values from b to its operand there."""
    value, sign = z, 1
    while True:
        users = [equation for equation in flat.equations if value in variables(equation.invars)]
        _require(len(users) == 1 and _size(users[0].outvars[0]) == _size(z))
        equation, sign = users[0], sign * _sign(users[0], value)
        others = [operand for operand in equation.invars if degrees[operand]]
        others.remove(value)
        if others:
            break
        value = equation.outvars[0]
    chain, own_sign = _back_to_leaf(flat, degrees, others[0])
    _require(chain[0] is b and sign == own_sign * _sign(equation, others[0]))
    _require(_size(b) * shape_of(z)[sample_axis] == _size(z) and max(shape_of(b), default=1) == _size(b))
    if _size(b) > 1:
        outputs = [label not in (None, sample_axis) for label in _labels_of(flat, z, value)]
        _require(outputs == [label is not None for label in _labels_of(flat, b, others[0])])
    return equation, chain


def _penalties(flat: Flat, degrees: Degrees, z: Var, join: Any) -> list[Var]:
    """The values that bring x into f other than through Aw + b. Each must be a diagonal quadratic."""
    after = {z}
    found: dict[Var, None] = {}
    for equation in flat.needed([flat.result], [z]):
        if after.intersection(variables(equation.invars)):
            after.update(equation.outvars)
            if equation is not join:
                found.update({v: None for v in variables(equation.invars) if degrees[v] and v not in after})
    leaves: dict[Var, Form] = {leaf: local(leaf) for leaf in flat.leaves}
    forms = forms_of(flat.needed(list(found)), leaves)
    _require(all(_size(v) == 1 and degrees[v] <= 2 and forms[v] is not Spread.MIXED for v in found))
    return list(found)


def find_linear_model(flat: Flat, degrees: Degrees, product: Any) -> LinearModelParts:
    """The parts of f, given its one costly equation of degree 1. It raises `Unknown` for any other f."""
    _require(product.primitive.name in _STORAGE and len(flat.leaves) <= 2)
    matrix, w, feature_axis, sample_axis = _operands(flat, degrees, product)
    z, intercept = product.outvars[0], [leaf for leaf in flat.leaves if leaf is not w]
    join, chain = _intercept_chain(flat, degrees, z, sample_axis, *intercept) if intercept else (None, [])
    penalties = _penalties(flat, degrees, z, join)
    _require(not set(penalties) & {w, *chain})
    equations = flat.needed([flat.result], [z, *penalties])

    def forms_along(axes: Any) -> dict[Var, Form]:
        return forms_of(equations, {z: local(z, axes), **dict.fromkeys(penalties, Spread.SUMMED)})

    by_rows = forms_along([sample_axis])
    _require(by_rows[flat.result] is Spread.SUMMED)
    names = primitives_in(equation for equation in equations if by_rows[equation.outvars[0]])
    return LinearModelParts(
        matrix,
        flat.leaves.index(w),
        feature_axis,
        shape_of(z),
        sample_axis,
        flat.part("penalties", flat.leaves, penalties) if penalties else None,
        flat.part("samples", [z, *intercept, *penalties], [flat.result]),
        entrywise=forms_along(None)[flat.result] is Spread.SUMMED,
        # The stable forms of the logistic loss and its kin have kinks that cancel.
        smooth=degrees[flat.result] <= 2 or not names & _KINKS or bool(names & _TRANSCENDENTAL),
    )
