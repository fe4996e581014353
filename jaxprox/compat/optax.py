"""Prox terms for stochastic training with Optax."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxprox.compat.apply import apply_term, as_arrays, read_step
from jaxprox.inputs.arrays import as_variable
from jaxprox.numerics import trees
from jaxprox.numerics.dtypes import PyTree
from jaxprox.problem.term import as_term

if TYPE_CHECKING:  # Optax is imported on use, so that the JAXopt drop-in does not depend on it
    import optax

__all__ = ["ProximalState", "proximal"]


class ProximalState(NamedTuple):
    """The state of `proximal`: the number of updates so far, and the state of the inner optimiser."""

    count: jax.Array  # type: ignore[assignment]
    inner_state: optax.OptState


def proximal(
    optimizer: optax.GradientTransformation | Callable[[Any], optax.GradientTransformation],
    h: Any,
    learning_rate: optax.ScalarOrSchedule,
) -> optax.GradientTransformationExtraArgs:
    """Follows each step of an optimiser with the prox of h.

        x⁺ = prox_{η·h}(x + u)

    Here u is the optimiser's update and η the learning rate at that step. The update returned is x⁺ − x, so
    `optax.apply_updates` gives exact zeros, and nothing that changes updates may follow it in a chain. With
    plain SGD this is the stochastic proximal gradient method for f + h. With momentum or an adaptive
    optimiser, the steps keep a constraint and give zeros, but they do not minimise f + h.

    Args:
        optimizer: A function such as `optax.sgd`, which is called with `learning_rate`; or a finished
            transformation, whose learning rate you repeat.
        h: A term from `prox`, or a pytree of terms and None that is a prefix of the parameters.
        learning_rate: A scalar, or a schedule of the number of updates so far.

    Returns:
        A transformation whose `update` needs `params`, and passes extra arguments on to the optimiser.

    Examples:
        >>> import optax
        >>> from jaxprox.compat.optax import proximal
        >>> optimizer = proximal(optax.sgd, prox.L1(1.0), 0.5)
        >>> params = jnp.array([3.0, 0.25])
        >>> updates, _ = optimizer.update(jnp.array([1.0, 0.0]), optimizer.init(params), params)
        >>> optax.apply_updates(params, updates).tolist()
        [2.0, 0.0]
    """
    import optax

    term = as_term(h)
    if not callable(learning_rate):
        learning_rate = read_step(learning_rate, "learning_rate", "proximal")
    built = optimizer(learning_rate) if callable(optimizer) else optimizer
    if not isinstance(built, optax.GradientTransformation):
        raise TypeError(
            "`optimizer` must be a GradientTransformation, or a function that makes one from the learning "
            f"rate; got {type(built).__name__}. Write `proximal(optax.sgd, h, learning_rate)`."
        )
    inner = optax.with_extra_args_support(built)

    def init(params: PyTree) -> ProximalState:
        if jax.tree.leaves(params):
            term.bind(as_variable(as_arrays(params), "params"))
        return ProximalState(jnp.zeros((), jnp.int32), inner.init(params))

    def update(updates: PyTree, state: Any, params: PyTree = None, **extra_args: Any) -> tuple[PyTree, Any]:
        if params is None:
            raise ValueError("`proximal` needs `params`; got None. Call `update(grads, state, params)`.")
        updates, inner_state = inner.update(updates, state.inner_state, params, **extra_args)
        if jax.tree.leaves(params):  # a mask may have left none
            rate = learning_rate(state.count) if callable(learning_rate) else learning_rate
            rate = read_step(rate, "learning_rate", "proximal")
            updates = trees.sub(apply_term(term, optax.apply_updates(params, updates), rate), params)
        return updates, ProximalState(optax.safe_increment(state.count), inner_state)

    return optax.GradientTransformationExtraArgs(init, update)
