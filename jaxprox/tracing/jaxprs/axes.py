"""The named axes of `vmap` and `shard_map`, as they show in programs and in types."""

from collections.abc import Callable, Hashable, Iterable
from typing import Any

import jax
from jax.extend.core import Literal, Primitive, Var
from jax.interpreters import ad, batching, mlir

from jaxprox.tracing.jaxprs.forms import evaluate, inputs_of, opened, rebuilt

Axes = frozenset[Hashable]


def axes_of(effects: Iterable[Any]) -> Axes:
    return frozenset(effect.name for effect in effects if type(effect).__name__ == "NamedAxisEffect")


def exchange_axes(function: Callable[..., Any], *examples: Any) -> Axes:
    """The named axes over which the derivative of `function` has a collective."""

    def push(*arguments: Any) -> None:
        found.append(jax.make_jaxpr(jax.linearize(function, *arguments)[1])(*arguments).effects)

    found: list[Any] = []
    jax.make_jaxpr(push)(*examples)
    return axes_of(found[0])


def exchange_first(program: Any, values: list[Any]) -> tuple[Any, list[Any]]:
    """Evaluates now the equations that depend only on the constants, collectives included.

    Inside the solver's loops, lanes that stop at different steps could not take part in a collective.
    """
    constants, inputs = inputs_of(program)[: len(values)], inputs_of(program)[len(values) :]
    known, early, late = dict.fromkeys(constants), [], []
    for equation in program.eqns:
        ready = all(isinstance(atom, Literal) or atom in known for atom in equation.invars)
        if ready and len(axes_of(equation.effects)) == len(equation.effects):
            early.append(equation)
            known.update(dict.fromkeys(equation.outvars))
        else:
            late.append(equation)
    jaxpr = opened(program)
    used = [*(atom for equation in late for atom in equation.invars), *jaxpr.outvars]
    needed = list(dict.fromkeys(atom for atom in used if isinstance(atom, Var) and atom in known))
    first = rebuilt(jaxpr.replace(outvars=needed), constants, early)
    effects = frozenset(effect for equation in late for effect in equation.effects)
    return rebuilt(jaxpr.replace(effects=effects), needed + inputs, late), evaluate(first, *values)


def varying_axes(tree: Any) -> Axes:
    """The axes of `shard_map` along which any of these arrays, or array types, may differ."""
    kinds = (leaf.aval if isinstance(leaf, jax.core.Tracer) else leaf for leaf in jax.tree.leaves(tree))
    marks = (getattr(kind, "manual_axis_type", None) for kind in kinds)
    return frozenset(axis for mark in marks if mark is not None for axis in mark.varying)


def _varying_type(kind: Any, axes: Axes) -> Any:
    sharding = kind.sharding.update(mesh=jax.sharding.get_abstract_mesh())
    return kind.update(sharding=sharding, manual_axis_type=kind.manual_axis_type.update(varying=axes))


def array_type(example: Any, varying: Axes = frozenset()) -> Any:
    """The type to trace with, for arrays like `example` that differ along these axes of `shard_map`."""
    kind = example if hasattr(example, "dtype") else jax.typeof(example)
    plain = jax.ShapeDtypeStruct(kind.shape, kind.dtype, weak_type=getattr(kind, "weak_type", False))
    return _varying_type(jax.typeof(plain), varying) if varying else plain


def declare_varying(array: Any, axes: Axes) -> Any:
    """The array, typed as differing along just these axes. Unlike `lax.pcast`, its transpose sums nothing."""
    given = varying_axes(array)
    return array if given == axes else _declare.bind(array, given=given, axes=axes)


_declare = Primitive("declare_varying")
_declare.def_impl(lambda array, given, axes: array)
_declare.def_abstract_eval(lambda kind, given, axes: _varying_type(kind, axes))
ad.deflinear2(_declare, lambda cotangent, _, given, axes: [declare_varying(cotangent, given)])
batching.defvectorized(_declare)
mlir.register_lowering(_declare, lambda context, array, given, axes: [array])
