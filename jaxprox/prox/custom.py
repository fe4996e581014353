"""A term made from the user's own functions."""

from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxprox.inputs.arrays import as_scalar
from jaxprox.inputs.node import scalar, static
from jaxprox.inputs.ranges import Range, Rule, enforce
from jaxprox.numerics import trees
from jaxprox.numerics.dtypes import PyTree, Scalar, in_precision, is_complex, is_inexact, is_traced
from jaxprox.problem.term import Term
from jaxprox.prox.pieces import like
from jaxprox.tracing.staging import Staged, stage

_MODULUS = Range(lambda v: v < np.inf, "a finite number or -inf")


def _signature(x: PyTree) -> tuple[Any, ...]:
    leaves, structure = jax.tree.flatten(x)
    return structure, *(f"{leaf.dtype}{list(leaf.shape)}" for leaf in leaves)


def _checked_prox(result: PyTree, v: PyTree) -> PyTree:
    given: Any = jax.tree.structure(result)
    if given != jax.tree.structure(v):
        raise ValueError(
            f"Custom: `prox` returned the structure {given} for v with {jax.tree.structure(v)}. "
            "Return a pytree like v."
        )

    def check(leaf: Any, model: Array) -> Array:
        leaf = jnp.asarray(leaf)
        if leaf.shape != model.shape:
            raise ValueError(
                f"Custom: `prox` returned shape {leaf.shape} for v of shape {model.shape}. "
                "Return the shape of v."
            )
        if is_complex(leaf) and not is_complex(model):
            raise TypeError("Custom: `prox` returned complex numbers for a real v. Return the real part.")
        return leaf.astype(model.dtype)

    return jax.tree.map(check, result, v)


def _checked_value(result: Any, x: PyTree) -> Array:
    if not jax.tree_util.all_leaves([result]) or np.shape(result) or is_complex(jnp.asarray(result)):
        got = jax.tree.map(lambda leaf: jax.typeof(leaf).str_short(), result)
        raise ValueError(f"Custom: `value` must return a real scalar; got {got}. Sum over the entries.")
    return like(result, x)


class Custom(Term):
    """A term given by your own proximal map.

    The functions are traced at each use, so they may close over arrays or tracers: new data neither compiles
    again nor goes unnoticed, and derivatives reach it.

    Args:
        prox: `prox(v, step, *params)`, the minimiser of step·h(x) + ½‖x − v‖², as a pytree like v.
        value: `value(x, *params)`, the real scalar h(x). Without it, h counts as 0 in reported values.
        params: A tuple of further arguments for both functions.
        convexity: The modulus of h: negative if h is weakly convex, and −∞ if it is not even that.

    Examples:
        >>> import jax.numpy as jnp
        >>> from jaxprox import prox
        >>> at_least = prox.Custom(lambda v, step, floor: jnp.maximum(v, floor), params=(1.0,))
        >>> print(at_least.prox([3.0, -2.0]))
        [3. 1.]
    """

    params: tuple[Any, ...]
    staged: tuple[Staged, Staged | None] | None
    modulus: Scalar = scalar(_MODULUS)
    functions: tuple[Callable[..., PyTree], Callable[..., Scalar] | None] | None = static()
    signature: tuple[Any, ...] | None = static()
    flags: tuple[bool, bool, bool] = static()  # `has_value`, `nonconvex` and `is_convex`

    def __init__(
        self,
        prox: Callable[..., PyTree],
        value: Callable[..., Scalar] | None = None,
        params: tuple[Any, ...] = (),
        *,
        convexity: Scalar = 0.0,
    ):
        if not callable(prox):
            raise TypeError(f"`prox` must be a function prox(v, step, *params); got {type(prox).__name__}.")
        if value is not None and not callable(value):
            raise TypeError(
                f"`value` must be a function value(x, *params) or None; got {type(value).__name__}. "
                "Pass parameters as `params=(...)`."
            )
        if not isinstance(params, tuple | list):
            raise TypeError(
                f"`params` must be a tuple; got {type(params).__name__}. Write `params=(value,)`."
            )
        self.params, self.modulus = tuple(params), as_scalar(convexity, "convexity")
        enforce(Rule("convexity", _MODULUS, (self.modulus,)), "Custom")
        self.functions, self.staged, self.signature = (prox, value), None, None
        known = 0.0 if is_traced(convexity) else float(np.asarray(self.modulus))
        self.flags = value is not None, known == -np.inf, known >= 0

    @property
    def is_convex(self) -> bool:
        return self.flags[2]

    @property
    def convexity(self) -> Scalar:
        return self.modulus

    @property
    def has_value(self) -> bool:
        return self.flags[0]

    @property
    def nonconvex(self) -> bool:
        return self.flags[1]

    def bind(self, x: PyTree) -> Self:
        if self.functions is None:
            if _signature(x) != self.signature:
                raise ValueError(
                    f"This Custom term is bound to x like {self.signature}; got {_signature(x)}. "
                    "Use the term as it was constructed."
                )
            return self
        prox, value = self.functions
        real = trees.real_dtype(x)

        def params() -> tuple[Any, ...]:
            def cast(leaf: Any) -> Any:
                return (
                    in_precision(leaf, real)
                    if isinstance(leaf, Array | np.ndarray) and is_inexact(leaf)
                    else leaf
                )

            return jax.tree.map(cast, self.params)

        model = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape, leaf.dtype), x)
        step = jax.ShapeDtypeStruct((), real)
        staged_prox = stage(lambda v, t: _checked_prox(prox(v, t, *params()), v), model, step)[0]
        staged_value = (
            None if value is None else stage(lambda y: _checked_value(value(y, *params()), y), model)[0]
        )
        # The functions are dropped, as their identity would otherwise be part of the key for compiled code.
        return self.replace(
            staged=(staged_prox, staged_value), params=(), functions=None, signature=_signature(x)
        )

    def value(self, x: PyTree) -> Array:
        _, value = self.staged or self.bind(x).staged  # type: ignore[misc]
        return like(0, x) if value is None else value(x)

    def apply_prox(self, v: PyTree, step: PyTree) -> PyTree:
        prox, _ = self.staged or self.bind(v).staged  # type: ignore[misc]
        return prox(v, like(step, v))

    def __repr__(self) -> str:
        name = "bound" if self.functions is None else getattr(self.functions[0], "__name__", "prox")
        return f"Custom({name})"
