"""All that the library knows of jaxprs and of JAX's internals.

A `Program` is a trace with its data taken out and its derivative rules written down. Two are equal only if
they are shown to compute the same, derivatives of every order included. Whatever is not understood is
compared by identity, so a change in JAX costs a compilation and never an answer.
"""

import dataclasses
import functools
import inspect
import weakref
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal, Primitive, Var, check_jaxpr
from jax.extend.linear_util import WrappedFun
from jax.interpreters import ad, batching, mlir

from jaxprox.core.arrays import is_inexact, is_traced
from jaxprox.core.identity import Identity, object_key

Axes = frozenset[Hashable]

_MOST_RULES = 24  # traced for one call of a custom function, over all orders
_MOST_ORDERS = 6  # rules inside rules


class _Unknown(Exception):
    """A part of a program that cannot be compared by its content."""


# Programs, open or closed. The two are one class since JAX 0.11.


def _open(program: Any) -> Jaxpr:
    return getattr(program, "jaxpr", program)


def _constants(program: Any) -> list[Any]:
    return list(getattr(program, "consts", ()))


def _variables(program: Any) -> list[Var]:
    return [*_open(program).constvars, *_open(program).invars]


def _rebuilt(program: Any, inputs: list[Var], equations: list[Any], constants: Sequence[Any] = ()) -> Any:
    """A program of the same class, whose first inputs are bound to `constants`."""
    count, jaxpr = len(constants), _open(program)
    names = jaxpr.debug_info.with_unknown_names()
    jaxpr = jaxpr.replace(constvars=inputs[:count], invars=inputs[count:], eqns=equations, debug_info=names)
    return ClosedJaxpr(jaxpr, list(constants)) if isinstance(program, ClosedJaxpr) else jaxpr


def _evaluate(program: Any, *values: Any) -> list[Any]:
    return jax.core.eval_jaxpr(_open(program), _constants(program), *values)


def _subprograms(value: Any) -> Iterator[Any]:
    if isinstance(value, ClosedJaxpr | Jaxpr):
        yield value
    elif isinstance(value, tuple | list):
        for item in value:
            yield from _subprograms(item)


def _types(atoms: Iterable[Any]) -> list[Any]:
    return [atom.aval for atom in atoms]


# Data. JAX passes what a loop or a branch closes over as operands, but a jitted function keeps its own.

_lifted: weakref.WeakKeyDictionary[Any, tuple[Any, list[Any]] | None] = weakref.WeakKeyDictionary()


def _lift(program: Any) -> tuple[Any, list[Any]]:
    """The program with the constants of every level as its first arguments, and those constants."""
    inputs, values, equations = [], [], []
    for equation in _open(program).eqns:
        equation, variables, found = _lift_equation(equation)
        equations.append(equation)
        inputs += variables
        values += found
    values += _constants(program)
    return _rebuilt(program, inputs + _variables(program), equations) if values else program, values


def _lift_inner(program: Any) -> tuple[Any, list[Any]]:
    if program not in _lifted:  # an entry that held its own key would never go
        lifted, values = _lift(program)
        _lifted[program] = (lifted, values) if values else None
    return _lifted[program] or (program, [])


def _lift_equation(equation: Any) -> tuple[Any, list[Var], list[Any]]:
    """The equation with the constants inside as operands. If its form is unknown, they stay compiled in."""
    name, operands, parameters = equation.primitive.name, list(equation.invars), dict(equation.params)
    if name not in ("jit", "scan", "while", "cond", "remat2"):
        return equation, [], []
    try:
        given = list(_subprograms([parameters[key] for key in sorted(parameters)]))
        programs, groups = zip(*map(_lift_inner, given), strict=True)
        values = [value for group in groups for value in group]
        if not values:
            return equation, [], []
        types = [_types(_variables(p)[: len(group)]) for p, group in zip(programs, groups, strict=True)]
        fresh = [[Var(kind) for kind in group] for group in types]
        variables = [variable for group in fresh for variable in group]
        if name == "while":
            (body, test), count = fresh, parameters["cond_nconsts"]
            operands = [*test, *operands[:count], *body, *operands[count:]]
            parameters.update(body_jaxpr=programs[0], body_nconsts=parameters["body_nconsts"] + len(body))
            parameters.update(cond_jaxpr=programs[1], cond_nconsts=count + len(test))
        elif name == "cond":
            operands[1:1] = variables
            parameters["branches"] = tuple(_branch(p, i, types) for i, p in enumerate(programs))
        else:
            operands[:0] = variables
            parameters.update(_with_more_operands(parameters, len(values)), jaxpr=programs[0])
        lifted = equation.replace(invars=operands, params=parameters)
        inputs = list(dict.fromkeys(atom for atom in operands if isinstance(atom, Var)))
        check_jaxpr(
            Jaxpr([], inputs, [], [lifted], lifted.effects, _open(given[0]).debug_info.with_unknown_names())
        )
    except Exception:
        return equation, [], []
    return lifted, variables, values


def _branch(program: Any, place: int, types: list[list[Any]]) -> Any:
    """A branch that takes the constants of all branches."""
    given, count = _variables(program), len(types[place])
    groups = [given[:count] if i == place else list(map(Var, group)) for i, group in enumerate(types)]
    return _rebuilt(program, [v for group in groups for v in group] + given[count:], _open(program).eqns)


def _with_more_operands(parameters: dict[str, Any], count: int) -> Iterator[tuple[str, Any]]:
    """The parameters of a call or a scan that change with `count` more constants."""

    def sample(function: Callable[..., Any], key: str) -> Any:
        return jax.make_jaxpr(function)(0.0).eqns[-1].params[key]

    for key, value in parameters.items():
        if key in ("in_shardings", "in_layouts", "donated_invars"):
            yield key, sample(jax.jit(lambda x: -x), key) * count + value
        elif key == "prevent_cse" and isinstance(value, tuple):
            yield key, (False,) * count + value
        elif key == "num_consts":
            yield key, value + count
        elif key == "ft_in":
            one = sample(lambda x: lax.scan(lambda c, _: (-c, None), x, length=2), key).unpack()[1]
            (constants, *others), group = value.unpack(), type(value)
            yield key, group(group(*[one] * count, constants), *others)


# Custom rules. JAX keeps them as Python functions, which it calls whenever it needs them.

_RULES = {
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


def _name_in_jax(function: Any) -> str | None:
    """The name of one of JAX's own functions, whatever `functools.wraps` has made of it."""
    own = inspect.isfunction(function) and function.__globals__.get("__name__", "").startswith("jax.")
    return function.__code__.co_qualname if own else None


def _captured(function: Any, name: str) -> Any:
    return function.__closure__[function.__code__.co_freevars.index(name)].cell_contents


def _source(rule: Any) -> Iterator[Hashable]:
    """The user's function inside a rule, its static arguments, and how it was transformed."""
    if isinstance(rule, WrappedFun):
        for transform, arguments in rule.transforms:
            name = transform.__name__
            if name in ("_flatten_jvp", "_flatten_fwd", "_flatten_bwd"):
                yield from (item for item in arguments if isinstance(item, jax.tree_util.PyTreeDef))
            elif name in ("_prepend_static_args", "_argnums_partial"):
                yield name, *arguments[:-1], *(object_key(box.val) for box in arguments[-1])
            elif name not in ("_handle_consts_in_bwd", "_prepend_input_cts"):
                yield transform, *(object_key(tuple(a) if isinstance(a, list) else a) for a in arguments)
        yield from _source(rule.f)
    elif (wrapper := _name_in_jax(rule)) in _WRAPPERS:
        yield from _source(_captured(rule, _WRAPPERS[wrapper]))
    else:
        yield object_key(rule.rule if type(rule).__name__ == "ClosedRule" else rule)


def _floating(values: Sequence[Any], types: Sequence[Any]) -> list[Any]:
    return [value for value, kind in zip(values, types, strict=True) if is_inexact(kind)]


def _filled(floats: Iterable[Any], types: Sequence[Any], others: Sequence[Any]) -> list[Any]:
    """`others`, with `floats` in the floating places."""
    supply = iter(floats)
    return [next(supply) if is_inexact(kind) else other for kind, other in zip(types, others, strict=True)]


def _trace_rules(equation: Any) -> list[Any]:
    """The programs of the rules: one for forward mode or `vmap`, and two for reverse mode."""
    primitive, types, results = equation.primitive, _types(equation.invars), _types(equation.outvars)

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
    saved = jax.tree.structure(saved).unflatten(first.out_avals[len(results) :])
    return [first, jax.make_jaxpr(lambda pull_back, given: pull_back(given))(saved, tangents(results))]


def _written_down(name: str, primal: Any, rules: list[Any]) -> dict[str, Any]:
    """The parameters of a call whose rules run the programs in `rules`, which may be filled in later."""
    types, results = primal.in_avals, primal.out_avals
    count = len(results)

    def push(operands: Sequence[Any], tangents: Sequence[Any]) -> Any:
        values = _evaluate(rules[0], *operands, *_floating(tangents, types))
        none = [None if is_inexact(kind) else np.zeros(kind.shape, jax.dtypes.float0) for kind in results]
        return values[:count], _filled(values[count:], results, none)

    def forward(*operands: Any) -> Any:
        values = _evaluate(rules[0], *operands)
        return values[:count], values[count:]

    def backward(saved: list[Any], given: list[Any]) -> Any:
        pulled = _evaluate(rules[1], *saved, *_floating(given, results))
        return tuple(_filled(pulled, types, [None] * len(types)))

    function: Any
    if name == "custom_jvp_call":
        function = jax.custom_jvp(lambda *operands: _evaluate(primal, *operands))
        function.defjvp(push)
    else:
        function = jax.custom_vjp(lambda *operands: _evaluate(primal, *operands))
        function.defvjp(forward, backward)
    (equation,) = jax.make_jaxpr(function)(*types).eqns
    if equation.primitive.name != name or len(equation.invars) != len(types):
        raise _Unknown
    return {**equation.params, "call_jaxpr": primal}


# Comparison.

_known: weakref.WeakKeyDictionary[Any, tuple[Any, Hashable]] = weakref.WeakKeyDictionary()
_ruled: weakref.WeakKeyDictionary[Any, bool] = weakref.WeakKeyDictionary()


def _has_rules(program: Any) -> bool:
    if program not in _ruled:
        _ruled[program] = any(
            equation.primitive.name in _RULES
            or any(map(_has_rules, _subprograms([*equation.params.values()])))
            for equation in _open(program).eqns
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
    if _name_in_jax(value) == "debug_callback.<locals>._debug_callback.<locals>._flat_callback":
        callback, layout, fixed = (_captured(value, name) for name in ("callback", "in_tree", "static_args"))
        return object_key((callback, layout, *fixed.items()))
    if type(value).__name__ == "_FlatCallback":
        return object_key(tuple(getattr(value, field.name) for field in dataclasses.fields(value)))
    if callable(value) or isinstance(value, float | complex | np.number):
        return object_key(value)
    try:
        hash(value)
    except TypeError:
        return Identity(value)
    return type(value), value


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
        jaxpr = _open(program)
        if jaxpr.is_high:  # its operations are Python objects, with rules of any kind
            return program, object()
        numbers = {variable: i for i, variable in enumerate(_variables(program))}
        key: list[Hashable] = [tuple(_types(numbers)), tuple(map(_constant_key, _constants(program)))]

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
            program = _rebuilt(program, _variables(program), equations, _constants(program))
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
        if name not in _RULES:
            return self._replace(jitted=self.jitted or name == "jit").parameters(parameters)
        try:
            with equation.ctx.manager:
                return (self if self.inside else self._replace(traced=[])).custom_call(equation)
        except Exception:  # also from a rule itself, which is free to fail as long as nobody needs it
            if self.inside and not self.jitted:
                raise
            return {}, tuple((key, object_key(parameters[key], 0)) for key in sorted(parameters))

    def custom_call(self, equation: Any) -> tuple[dict[str, Any], Hashable]:
        name, parameters = equation.primitive.name, equation.params
        body, *rules = _RULES[name]
        # Such a rule depends on which arguments move, so one trace cannot stand in for it.
        stays = name == "custom_vmap_call" or parameters["symbolic_zeros"]
        if stays and self.jitted:
            raise _Unknown
        changes, plain = self.parameters({k: v for k, v in parameters.items() if k not in rules})
        source = tuple(tuple(_source(parameters[rule])) for rule in rules if rule != "out_trees")
        call = source if name == "custom_vmap_call" else (source, plain)  # its shapes grow at each level
        for level, (earlier, replacement) in enumerate(reversed(self.inside)):
            if earlier == call:
                return replacement, (plain, level)
        if not self.inside and (source, plain) in self.finished:
            return self.finished[source, plain]
        self.traced.append(call)
        if len(self.traced) > _MOST_RULES or len(self.inside) >= _MOST_ORDERS:
            raise _Unknown
        programs: list[Any] = []
        changes = {} if stays else _written_down(name, changes.get(body, parameters[body]), programs)
        deeper = self._replace(inside=(*self.inside, (call, changes)), jitted=False)
        read = [deeper.program(_detached(program)) for program in _trace_rules(equation)]
        programs += [program for program, _ in read]
        result = changes, (plain, source if stays else None, *(key for _, key in read))
        if not self.inside:
            self.finished[source, plain] = result
        return result


def _detached(rule: Any) -> Any:
    """The program of a rule, safe from later writes to the NumPy arrays that it read."""
    if is_traced(rule.consts):
        raise _Unknown
    copies = [np.array(value) if isinstance(value, np.ndarray) else value for value in rule.consts]
    return _rebuilt(rule, _variables(rule), rule.eqns, copies)


# Named axes, of `vmap` and of `shard_map`.


def _axes_of(effects: Iterable[Any]) -> Axes:
    return frozenset(effect.name for effect in effects if type(effect).__name__ == "NamedAxisEffect")


def exchange_axes(function: Callable[..., Any], *examples: Any) -> Axes:
    """The named axes over which the derivative of `function` has a collective."""

    def push(*arguments: Any) -> None:
        found.append(jax.make_jaxpr(jax.linearize(function, *arguments)[1])(*arguments).effects)

    found: list[Any] = []
    jax.make_jaxpr(push)(*examples)
    return _axes_of(found[0])


def _exchange_first(program: Any, values: list[Any]) -> tuple[Any, list[Any]]:
    """Computes now what needs no argument. Lanes that stop at different steps could not exchange it later."""
    constants, inputs = _variables(program)[: len(values)], _variables(program)[len(values) :]
    known, early, late = dict.fromkeys(constants), [], []
    for equation in program.eqns:
        ready = all(isinstance(atom, Literal) or atom in known for atom in equation.invars)
        if ready and len(_axes_of(equation.effects)) == len(equation.effects):
            early.append(equation)
            known.update(dict.fromkeys(equation.outvars))
        else:
            late.append(equation)
    jaxpr = _open(program)
    used = [*(atom for equation in late for atom in equation.invars), *jaxpr.outvars]
    needed = list(dict.fromkeys(atom for atom in used if isinstance(atom, Var) and atom in known))
    first = _rebuilt(jaxpr.replace(outvars=needed), constants, early)
    effects = frozenset(effect for equation in late for effect in equation.effects)
    return _rebuilt(jaxpr.replace(effects=effects), needed + inputs, late), _evaluate(first, *values)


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


def flag_of_all_lanes(function: Callable[..., Any], *arrays: Any) -> Any:
    """The one boolean `function(*arrays)`, where each `vmap` gives all the arrays a leading axis.

    Unlike a rule of `custom_vmap`, the function runs outside the `vmap`, and so may use the whole mesh.
    """
    return _flag.bind(*arrays, function=function)


def _flag_of_lanes(arrays: list[Any], axes: list[int | None], function: Callable[..., Any]) -> Any:
    pairs = list(zip(arrays, axes, strict=True))
    count = next(array.shape[axis] for array, axis in pairs if axis is not None)
    lanes = (lax.broadcast(a, (count,)) if axis is None else jnp.moveaxis(a, axis, 0) for a, axis in pairs)
    return flag_of_all_lanes(function, *lanes), None


_flag = Primitive("flag_of_all_lanes")
_flag.def_impl(lambda *arrays, function: function(*arrays))
_flag.def_abstract_eval(lambda *kinds, function: jax.core.ShapedArray((), np.dtype(bool)))
batching.primitive_batchers[_flag] = _flag_of_lanes
mlir.register_lowering(_flag, mlir.lower_fun(_flag.impl, multiple_results=False), cacheable=False)


class Program:
    """A traced function of (constants, inputs), equal to any other that does the same with them.

    Attributes:
        types: The types of the constants and the inputs.
        results: The types of the outputs.
        varying: The axes of `shard_map` along which any of `types` differs.
        collective: The named axes over which it exchanges values.
    """

    def __init__(self, jaxpr: Jaxpr, key: Hashable) -> None:
        self._jaxpr, self._key, self._hash = jaxpr, key, hash(key)
        self.types, self.results = _types(jaxpr.invars), _types(jaxpr.outvars)
        self.varying, self.collective = varying_axes(self.types), _axes_of(jaxpr.effects)

    def __call__(self, *values: Any) -> list[Any]:
        return _evaluate(self._jaxpr, *values)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        try:
            return self is other or (isinstance(other, Program) and self._key == other._key)
        except Exception:  # static data with arrays in them have no truth value
            return False


def _hoist(program: Any, values: list[Any]) -> tuple[Any, list[Any]]:
    """The program with its floating literals as further constants. The compiler needs to see an exponent."""
    fresh: list[Var] = []
    literals: list[Any] = []

    def operand(equation: Any, atom: Any) -> Any:
        if not (isinstance(atom, Literal) and is_inexact(atom.aval)) or equation.primitive.name == "pow":
            return atom
        fresh.append(Var(atom.aval))
        literals.append(np.asarray(atom.val, atom.aval.dtype))
        return fresh[-1]

    equations = [e.replace(invars=[operand(e, atom) for atom in e.invars]) for e in _open(program).eqns]
    given, count = _variables(program), len(values)
    return _rebuilt(program, [*given[:count], *fresh, *given[count:]], equations), values + literals


def trace(function: Callable[..., Any], *types: Any) -> tuple[Program, list[Any], Any]:
    """Traces `function` afresh. Returns its program, the constants for that, and the shapes of its result."""
    traced, shapes = jax.make_jaxpr(lambda *arguments: function(*arguments), return_shape=True)(*types)
    try:
        program, values = _lift(traced)
        if _axes_of(traced.effects):
            program, values = _exchange_first(program, values)
        program, values = _hoist(program, values)
        program, key = _Reader((), [], {}).program(program)
        return Program(_open(program), key), values, shapes
    except Exception:
        program = _rebuilt(traced, _variables(traced), traced.eqns)
        return Program(_open(program), object()), _constants(traced), shapes
