"""Custom rules as programs. JAX keeps them as Python functions, which it calls whenever it needs them."""

import functools
import inspect
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.linear_util import WrappedFun

from jaxprox.numerics.dtypes import is_inexact
from jaxprox.tracing.identity import object_key
from jaxprox.tracing.jaxprs.forms import Unknown, evaluate, types_of

RULES = {
    "custom_jvp_call": ("call_jaxpr", "jvp_jaxpr_fun"),
    "custom_vjp_call": ("call_jaxpr", "fwd_jaxpr_thunk", "bwd", "out_trees"),
    "custom_vmap_call": ("call", "rule"),
}
"""For each primitive, the parameter with its program, and those with its rules."""

_WRAPPERS = {
    "_memoize.<locals>.memoized": "fn",
    "DynamicJaxprTrace.process_custom_jvp_call.<locals>.jvp_jaxpr_thunk": "jvp",
    "DynamicJaxprTrace.process_custom_vjp_call.<locals>.fwd_jaxpr_from_zeros": "fwd",
    "lift_jvp.<locals>.jvp": "jvp_jaxpr_fun",
    "lift_fwd.<locals>.fwd": "fwd_jaxpr_thunk",
    "batch_custom_vjp_bwd.<locals>.new_bwd": "bwd",
}
"""The functions that JAX puts round a rule, and the variable in which each holds it."""


def name_in_jax(function: Any) -> str | None:
    """The name of one of JAX's own functions, whatever `functools.wraps` has made of it."""
    own = inspect.isfunction(function) and function.__globals__.get("__name__", "").startswith("jax.")
    return function.__code__.co_qualname if own else None


def captured(function: Any, name: str) -> Any:
    return function.__closure__[function.__code__.co_freevars.index(name)].cell_contents


def source_of(rule: Any) -> Iterator[Hashable]:
    """The user's function inside a rule, its static arguments, and how it was transformed."""
    if isinstance(rule, WrappedFun):
        for transform, arguments in rule.transforms:
            name = transform.__name__
            if name in ("_flatten_jvp", "_flatten_fwd", "_flatten_bwd"):
                yield from (item for item in arguments if isinstance(item, jax.tree_util.PyTreeDef))
            elif name in ("_prepend_static_args", "_argnums_partial"):
                boxes: Any = arguments[-1]
                yield name, *arguments[:-1], *(object_key(box.val) for box in boxes)
            elif name not in ("_handle_consts_in_bwd", "_prepend_input_cts"):
                yield transform, *(object_key(tuple(a) if isinstance(a, list) else a) for a in arguments)
        yield from source_of(rule.f)
    elif (wrapper := name_in_jax(rule)) in _WRAPPERS:
        yield from source_of(captured(rule, _WRAPPERS[wrapper]))
    else:
        yield object_key(rule.rule if type(rule).__name__ == "ClosedRule" else rule)


def _floating(values: Sequence[Any], types: Sequence[Any]) -> list[Any]:
    return [value for value, kind in zip(values, types, strict=True) if is_inexact(kind)]


def _filled(floats: Iterable[Any], types: Sequence[Any], others: Sequence[Any]) -> list[Any]:
    """`others`, with `floats` in the floating places."""
    supply = iter(floats)
    return [next(supply) if is_inexact(kind) else other for kind, other in zip(types, others, strict=True)]


def trace_rules(equation: Any) -> list[Any]:
    """The programs of the rules: one for forward mode or `vmap`, and two for reverse mode."""
    primitive, types, results = equation.primitive, types_of(equation.invars), types_of(equation.outvars)

    def call(*operands: Any) -> list[Any]:
        return primitive.bind(*operands, **primitive.get_bind_params(equation.params))

    def of_floats(operands: Sequence[Any]) -> Callable[[list[Any]], Any]:
        def function(floats: list[Any]) -> Any:
            outputs = call(*_filled(floats, types, operands))
            return _floating(outputs, results), outputs

        return function

    def push(operands: list[Any], tangents: list[Any]) -> Any:
        return jax.jvp(of_floats(operands), (_floating(operands, types),), (tangents,), has_aux=True)[:0:-1]

    def forward(*operands: Any) -> Any:
        _, pull_back, outputs = jax.vjp(of_floats(operands), _floating(operands, types), has_aux=True)
        return outputs, pull_back

    def on_two_lanes(*operands: Any) -> Any:
        count = equation.params["in_tree"].children()[0].num_leaves
        lanes = [jnp.stack([operand] * 2) for operand in operands[count:]]
        return jax.vmap(functools.partial(call, *operands[:count]))(*lanes)

    def tangents(kinds: list[Any]) -> list[Any]:
        return [kind.to_tangent_aval() for kind in _floating(kinds, kinds)]

    if primitive.name == "custom_vmap_call":
        return [jax.make_jaxpr(on_two_lanes)(*types)]
    if primitive.name == "custom_jvp_call":
        return [jax.make_jaxpr(push)(types, tangents(types))]
    first, (_, saved) = jax.make_jaxpr(forward, return_shape=True)(*types)
    saved = jax.tree.unflatten(jax.tree.structure(saved), first.out_avals[len(results) :])
    return [first, jax.make_jaxpr(lambda pull_back, given: pull_back(given))(saved, tangents(results))]


def written_down(name: str, primal: Any, rules: list[Any]) -> dict[str, Any]:
    """The parameters of a call whose rules run the programs in `rules`, which may be filled in later."""
    types, results = primal.in_avals, primal.out_avals
    count = len(results)

    def push(operands: Sequence[Any], tangents: Sequence[Any]) -> Any:
        values = evaluate(rules[0], *operands, *_floating(tangents, types))
        none = [None if is_inexact(kind) else np.zeros(kind.shape, jax.dtypes.float0) for kind in results]
        return values[:count], _filled(values[count:], results, none)

    def forward(*operands: Any) -> Any:
        values = evaluate(rules[0], *operands)
        return values[:count], values[count:]

    def backward(saved: list[Any], given: list[Any]) -> Any:
        pulled = evaluate(rules[1], *saved, *_floating(given, results))
        return tuple(_filled(pulled, types, [None] * len(types)))

    function: Any
    if name == "custom_jvp_call":
        function = jax.custom_jvp(lambda *operands: evaluate(primal, *operands))
        function.defjvp(push)
    else:
        function = jax.custom_vjp(lambda *operands: evaluate(primal, *operands))
        function.defvjp(forward, backward)
    (equation,) = jax.make_jaxpr(function)(*types).eqns
    if equation.primitive.name != name or len(equation.invars) != len(types):
        raise Unknown
    return {**equation.params, "call_jaxpr": primal}
