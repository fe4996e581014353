"""The linear solve of a derivative, which gives NaN unless its result can be trusted.

JAX transposes `custom_linear_solve` by calling the second solver that it is given. That is how a check, which
is not linear, can run in both modes.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxprox.derivatives.accuracy import MOST_ERROR, Accuracy
from jaxprox.numerics import trees
from jaxprox.numerics.dtypes import PyTree
from jaxprox.numerics.reductions import norms
from jaxprox.problem.modes import Map, moving_leaves
from jaxprox.problem.problem import Problem
from jaxprox.tracing.host import raise_unless
from jaxprox.tracing.staging import collective_axes

UNSOUND = (
    "The solution has no certified derivative. Either the solve did not converge, or it is not unique "
    "(duplicate columns, or more free variables than samples), or too ill-conditioned for this dtype. "
    'Add a small ridge penalty, tighten `rtol`, use float64, or pass `adjoint="damped"`.'
)

Solver = Callable[[bool, Map, Array], tuple[Array, Array]]
"""From whether the matrix is transposed, its product and a right side, to the solution and its error.

That is an estimate of the relative error. It is infinite if the output is not unique.
"""

_Sides = tuple[Array, Array, Array]


def _or_nan(value: Array, trusted: Array, throw: bool) -> Array:
    return jnp.where(raise_unless(trusted, lambda: UNSOUND, ()) if throw else trusted, value, jnp.nan)


def _two_copies(tangents: Problem, throw: bool) -> list[Problem]:
    """Two copies of the tangents, through which reverse mode checks each gradient for cancellation.

    On the way back, the first copy receives the gradient of a parameter. The second receives the least norm
    at which that gradient exceeds its error. A gradient with a smaller norm becomes NaN.
    """
    (leaves, structure), moving = jax.tree.flatten(tangents), moving_leaves(tangents)

    def compared(_: Any, pair: PyTree) -> PyTree:
        sizes = norms(*(side[i] for i in moving for side in pair))
        found = zip(moving, sizes[::2], sizes[1::2], strict=True)
        gradients = {i: _or_nan(pair[0][i], size >= least, throw) for i, size, least in found}
        return gradients, trees.zeros_like(gradients)

    pair = moving, jax.tree.map(lambda leaf: 0 * leaf, moving)
    pair = lax.custom_linear_solve(lambda v: v, pair, lambda _, v: (v[0], v[0]), compared) if moving else pair
    return [jax.tree.unflatten(structure, [own.get(*leaf) for leaf in enumerate(leaves)]) for own in pair]


def guarded_solution(
    product: Map,
    right_side: Callable[[Problem, bool], Array],
    tangents: Problem,
    solver: Solver,
    accuracy: Accuracy | None,
    sound: Array,
    throw: bool,
) -> Array:
    """The solution of `product(solution) = right_side(tangents, False)`, which is linear in the tangents.

    It is NaN unless the point is `sound`, and its estimated error is within `MOST_ERROR`. That error comes
    from the solver, and from the error of x through `accuracy`. A direction that is exactly zero gives zero.
    With True, `right_side` serves `Accuracy.change`. It must then have no further derivatives, and may leave
    out what does not depend on x.

    The system has two more equations, which reverse mode takes back to each parameter. One is for
    `Accuracy.change`, since the cancellation shows only in the gradients, after the solve. The other is for
    the sum of the tangents, and brings a NaN even to a parameter that has no part in the right side.

    Forward mode gives the derivative of all of x, so it must pass the checks of reverse mode for two outputs:
    a random one, which shows whether x is unique, and the one along which x moves.
    """

    def backward(extended: Callable[[_Sides], _Sides], sides: _Sides) -> _Sides:
        v, none = sides[0], jnp.zeros_like(sides[1])
        w, error = solver(True, lambda w: extended((w, none, none))[0], jnp.where(sound, v, 0))
        trusted = ((error <= MOST_ERROR) & sound) | (trees.norm(v) == 0)
        least = none if accuracy is None else accuracy.least_derivative(v, w, False)
        return _or_nan(w, trusted, throw), least, _or_nan(none, trusted, False)

    def forward(extended: Callable[[_Sides], _Sides], sides: _Sides) -> _Sides:
        right, change, none = sides[0], jnp.abs(sides[1]), jnp.zeros_like(sides[1])

        def apply(v: Array) -> Array:
            return extended((v, none, none))[0]

        solution, error = solver(False, apply, jnp.where(sound, right, 0))
        trusted = error <= MOST_ERROR
        if accuracy is not None:
            outputs = jnp.where(accuracy.in_x & sound, jnp.stack([solution, trees.scrambled(solution)]), 0)

            def has_gradient(v: Array) -> Array:
                w, error = solver(True, lambda w: jax.linear_transpose(apply, w)(w)[0], v)
                least = change * accuracy.least_derivative(v, w, True)
                return (error <= MOST_ERROR) & (trees.norm(outputs[0]) >= least)

            trusted &= jnp.all(lax.map(has_gradient, outputs))
        return _or_nan(solution, (trusted & sound) | (trees.norm(sides) == 0), throw), none, none

    tangents, copies = (tangents, tangents) if accuracy is None else _two_copies(tangents, throw)
    right = right_side(tangents, False)
    totals = (jnp.sum(leaf.real).astype(right.dtype) for leaf in moving_leaves(copies).values())
    # Lanes that exchange values may share one x, and must then share its derivative too.
    total = lax.psum(sum(totals, jnp.zeros((), right.dtype)), tuple(collective_axes(tangents)))
    sides = right, 0 * total if accuracy is None else accuracy.change(right_side(copies, True)), total
    return lax.custom_linear_solve(lambda v: (product(v[0]), *v[1:]), sides, forward, backward)[0]
