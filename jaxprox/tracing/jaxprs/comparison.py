"""Keys for programs, equal only where values and derivatives of every order are."""

import dataclasses
import weakref
from collections.abc import Hashable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal

from jaxprox.numerics.dtypes import is_traced
from jaxprox.tracing.identity import Identity, object_key
from jaxprox.tracing.jaxprs.forms import (
    Unknown,
    constants_of,
    inputs_of,
    opened,
    rebuilt,
    subprograms,
    types_of,
)
from jaxprox.tracing.jaxprs.rules import RULES, captured, name_in_jax, source_of, trace_rules, written_down

_MOST_RULES = 24  # traced for one call of a custom function, over all orders
_MOST_ORDERS = 6  # rules inside rules

_known: weakref.WeakKeyDictionary[Any, tuple[Any, Hashable]] = weakref.WeakKeyDictionary()
_ruled: weakref.WeakKeyDictionary[Any, bool] = weakref.WeakKeyDictionary()


def _has_rules(program: Any) -> bool:
    if program not in _ruled:
        _ruled[program] = any(
            equation.primitive.name in RULES or any(map(_has_rules, subprograms([*equation.params.values()])))
            for equation in opened(program).eqns
        )
    return _ruled[program]


def _constant_key(value: Any) -> Hashable:
    if isinstance(value, jax.Array) or not (hasattr(value, "__array__") or np.isscalar(value)):
        return Identity(value)
    array = np.asarray(value)
    return array.dtype, array.shape, array.tobytes()


def _value_key(value: Any) -> Hashable:
    """The key of a parameter that holds no program."""
    if isinstance(value, np.ndarray):
        return _constant_key(value)
    if name_in_jax(value) == "debug_callback.<locals>._debug_callback.<locals>._flat_callback":
        callback, layout, fixed = (captured(value, name) for name in ("callback", "in_tree", "static_args"))
        return object_key((callback, layout, *fixed.items()))
    if type(value).__name__ == "_FlatCallback":
        return object_key(tuple(getattr(value, field.name) for field in dataclasses.fields(value)))
    if callable(value) or isinstance(value, float | complex | np.number):
        return object_key(value)
    try:
        hash(value)
    except TypeError:
        return Identity(value)
    return Identity(type(value)), value


class _Reader(NamedTuple):
    """Gives each part of a program in the form to keep, with a key that is equal only for equal parts.

    A rule's program calls functions with rules in turn, most often its own. The descent ends where
    it meets the same Python function with the same static arguments, since all further orders then repeat.

    Attributes:
        inside: The calls whose rules are being read, each with the parameters that replace its own.
        traced: The calls whose rules were traced since the outermost one.
        finished: What was found for the outermost calls so far.
        jitted: Whether JAX keeps this part from one trace to the next, so that identity compares it.
    """

    inside: tuple[tuple[Hashable, dict[str, Any]], ...]
    traced: list[Hashable]
    finished: dict[Hashable, tuple[dict[str, Any], Hashable]]
    jitted: bool = False

    def program(self, program: Any) -> tuple[Any, Hashable]:
        jaxpr = opened(program)
        numbers = {variable: i for i, variable in enumerate(inputs_of(program))}
        key: list[Hashable] = [tuple(types_of(numbers)), tuple(map(_constant_key, constants_of(program)))]

        def name(atom: Any) -> Hashable:
            return (atom.aval, _constant_key(atom.val)) if isinstance(atom, Literal) else numbers[atom]

        equations = []
        for equation in jaxpr.eqns:
            changes, meaning = self.equation(equation)
            equations.append(equation.replace(params={**equation.params, **changes}) if changes else equation)
            key.append((equation.primitive, equation.ctx, meaning, *map(name, equation.invars)))
            for variable in equation.outvars:
                numbers[variable] = len(numbers)
        if any(new is not old for new, old in zip(equations, jaxpr.eqns, strict=True)):
            program = rebuilt(program, inputs_of(program), equations, constants_of(program))
        return program, (*key, tuple(map(name, jaxpr.outvars)))

    def value(self, value: Any) -> tuple[Any, Hashable]:
        if isinstance(value, ClosedJaxpr | Jaxpr):
            if self.inside and _has_rules(value):  # its key may refer to the calls around it
                return self.program(value)
            if value not in _known:
                program, key = self.program(value)
                _known[value] = None if program is value else program, key
            program, key = _known[value]
            return program or value, key
        if not isinstance(value, tuple | list):
            return value, _value_key(value)
        read = [self.value(item) for item in value]
        if any(new is not old for (new, _), old in zip(read, value, strict=True)):
            value = getattr(value, "_make", type(value))(new for new, _ in read)
        return value, tuple(key for _, key in read)

    def parameters(self, parameters: dict[str, Any]) -> tuple[dict[str, Any], Hashable]:
        read = {name: self.value(parameters[name]) for name in sorted(parameters)}
        changes = {name: new for name, (new, _) in read.items() if new is not parameters[name]}
        return changes, tuple((name, key) for name, (_, key) in read.items())

    def equation(self, equation: Any) -> tuple[dict[str, Any], Hashable]:
        """The parameters to change, and the key of them all."""
        name, parameters = equation.primitive.name, equation.params
        if name == "call_hi_primitive":
            return {}, self.operation(parameters["_prim"])
        if name not in RULES:
            return self._replace(jitted=self.jitted or name == "jit").parameters(parameters)
        try:
            with equation.ctx.manager:
                return (self if self.inside else self._replace(traced=[])).custom_call(equation)
        except Exception:  # also from a rule itself, which is free to fail as long as nobody needs it
            if self.inside and not self.jitted:
                raise
            return {}, tuple((key, object_key(parameters[key], 0)) for key in sorted(parameters))

    def operation(self, operation: Any) -> Hashable:
        """The key of a "hijax" primitive: a Python object whose methods are its rules.

        The rules of JAX's own, such as `searchsorted`, depend on its parameters alone. A user's method, or
        a function among the parameters, may read anything.
        """
        own = type(operation).__module__.startswith("jax.")
        if not own or any(map(callable, jax.tree.leaves(operation.params))):
            return Identity(operation)
        return (
            Identity(type(operation)),
            tuple(operation.out_avals_flat),
            self.parameters(operation.params)[1],
        )

    def custom_call(self, equation: Any) -> tuple[dict[str, Any], Hashable]:
        name, parameters = equation.primitive.name, equation.params
        body, *rules = RULES[name]
        # Such a rule depends on which arguments move, so one trace cannot stand in for it.
        stays = name == "custom_vmap_call" or parameters["symbolic_zeros"]
        if stays and self.jitted:
            raise Unknown
        changes, plain = self.parameters({k: v for k, v in parameters.items() if k not in rules})
        source = tuple(tuple(source_of(parameters[rule])) for rule in rules if rule != "out_trees")
        call = source if name == "custom_vmap_call" else (source, plain)  # its shapes grow at each level
        for level, (earlier, replacement) in enumerate(reversed(self.inside)):
            if earlier == call:
                return replacement, (plain, level)
        if not self.inside and (source, plain) in self.finished:
            return self.finished[source, plain]
        self.traced.append(call)
        if len(self.traced) > _MOST_RULES or len(self.inside) >= _MOST_ORDERS:
            raise Unknown
        programs: list[Any] = []
        changes = {} if stays else written_down(name, changes.get(body, parameters[body]), programs)
        deeper = self._replace(inside=(*self.inside, (call, changes)), jitted=False)
        read = [deeper.program(_detached(program)) for program in trace_rules(equation)]
        programs += [program for program, _ in read]
        result = changes, (plain, source if stays else None, *(key for _, key in read))
        if not self.inside:
            self.finished[source, plain] = result
        return result


def _detached(rule: Any) -> Any:
    """The program of a rule, safe from later writes to the NumPy arrays that it read."""
    if is_traced(rule.consts):
        raise Unknown
    copies = [np.array(value) if isinstance(value, np.ndarray) else value for value in rule.consts]
    return rebuilt(rule, inputs_of(rule), rule.eqns, copies)


def comparable(program: Any) -> tuple[Any, Hashable]:
    """The program with its rules written down, and its key."""
    return _Reader((), [], {}).program(program)
