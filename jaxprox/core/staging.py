"""Python functions as pytrees: the traced program is the structure, and its constants are the leaves.

JAX caches a trace by the identity of the function. That would reuse old data when a function reads a
variable that has changed, and compile again for each new closure. Tracing on every call, and comparing
programs instead, does neither.
"""

import functools
import weakref
from collections.abc import Callable, Hashable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal

from jaxprox.core.arrays import PyTree, is_inexact
from jaxprox.core.devices import as_traced, explicit_mesh
from jaxprox.core.node import Node, static

_CUSTOM_RULES = ("custom_jvp_call", "custom_vjp_call", "custom_vjp_call_jaxpr", "custom_vmap_call")
_JIT_CALLS = ("jit", "pjit")


class _Identity:
    """Compares an object by identity, and keeps it alive so that its id is not reused."""

    def __init__(self, target: Any) -> None:
        self.target = target

    def __hash__(self) -> int:
        return id(self.target)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Identity) and other.target is self.target


def _constant_key(value: Any) -> Hashable:
    if isinstance(value, jax.Array):
        return _Identity(value)
    array = np.asarray(value)
    return array.dtype, array.shape, array.tobytes()


def _is_hoisted(equation: Any, atom: Any) -> bool:
    """Floating literals become leaves, except an exponent, which the compiler needs to see."""
    return isinstance(atom, Literal) and is_inexact(atom.aval) and equation.primitive.name != "pow"


def _subprograms(value: Any) -> Iterator[Jaxpr]:
    if isinstance(value, tuple | list):
        for item in value:
            yield from _subprograms(item)
    elif isinstance(value, ClosedJaxpr):
        yield value.jaxpr
    elif isinstance(value, Jaxpr):
        yield value


def _has_custom_rule(jaxpr: Jaxpr, inside_jit: bool) -> bool:
    return any(
        equation.primitive.name in _CUSTOM_RULES
        or any(_has_custom_rule(inner, inside_jit) for inner in _subprograms(list(equation.params.values())))
        for equation in jaxpr.eqns
        if inside_jit or equation.primitive.name not in _JIT_CALLS
    )


def _parameter_key(value: Any) -> Hashable:
    if isinstance(value, ClosedJaxpr | Jaxpr):  # one class since JAX 0.11
        jaxpr = getattr(value, "jaxpr", value)
        if jaxpr not in _known_programs:
            _known_programs[jaxpr] = _program_key(jaxpr)
        return _known_programs[jaxpr], tuple(map(_constant_key, getattr(value, "consts", ())))
    if isinstance(value, tuple | list):
        return tuple(map(_parameter_key, value))
    if isinstance(value, np.ndarray):
        return _constant_key(value)
    try:
        hash(value)
    except TypeError:
        return _Identity(value)
    return value


_known_programs: weakref.WeakKeyDictionary[Jaxpr, Hashable] = weakref.WeakKeyDictionary()


def _program_key(jaxpr: Jaxpr, hoist: bool = False) -> Hashable:
    """A value that is equal for two programs that compute the same, custom derivative rules aside."""
    numbers = {variable: i for i, variable in enumerate([*jaxpr.constvars, *jaxpr.invars])}
    key: list[Hashable] = [tuple(variable.aval for variable in numbers)]

    def name(atom: Any) -> Hashable:
        return (atom.aval, _constant_key(atom.val)) if isinstance(atom, Literal) else numbers[atom]

    for equation in jaxpr.eqns:
        parameters = equation.params
        if equation.primitive.name in _CUSTOM_RULES:  # the rules are new Python objects in each trace
            parameters = {k: v for k, v in parameters.items() if isinstance(v, ClosedJaxpr | Jaxpr | int)}
        operands = [
            atom.aval if hoist and _is_hoisted(equation, atom) else name(atom) for atom in equation.invars
        ]
        key.append((equation.primitive, *operands, _parameter_key(sorted(parameters.items()))))
        for variable in equation.outvars:
            numbers[variable] = len(numbers)
    return *key, tuple(map(name, jaxpr.outvars))


def _jitted_rules(jaxpr: Jaxpr) -> Iterator[_Identity]:
    """The jitted functions with a custom rule inside. Their rules are fixed, so identity compares them."""
    for equation in jaxpr.eqns:
        for inner in _subprograms(list(equation.params.values())):
            if equation.primitive.name not in _JIT_CALLS:
                yield from _jitted_rules(inner)
            elif _has_custom_rule(inner, inside_jit=True):
                yield _Identity(inner)


def _with_inputs(jaxpr: Jaxpr, inputs: list[Any], equations: list[Any]) -> Jaxpr:
    """A program that holds no constants, and takes these arguments."""
    return jaxpr.replace(constvars=[], invars=inputs, eqns=equations)


class Program:
    """A traced function, equal to any other that does the same operations on its constants."""

    def __init__(self, jaxpr: Jaxpr, inputs: Any, outputs: Any) -> None:
        self.mesh = explicit_mesh(v.aval for v in jaxpr.constvars) or jax.sharding.get_abstract_mesh()
        self._count = len(jaxpr.constvars)
        jaxpr = _with_inputs(jaxpr, [*jaxpr.constvars, *jaxpr.invars], jaxpr.eqns)
        self._traced, self.inputs, self.outputs = jaxpr, inputs, outputs
        self.literals: list[Any] = [
            atom for eqn in jaxpr.eqns for atom in eqn.invars if _is_hoisted(eqn, atom)
        ]
        rules = self._derivative_key() if _has_custom_rule(jaxpr, inside_jit=False) else None
        operations = _program_key(jaxpr, hoist=True)
        self._key = (operations, inputs, outputs, self.mesh, rules, *_jitted_rules(jaxpr))
        self._hash = hash(self._key)

    @functools.cached_property
    def jaxpr(self) -> Jaxpr:
        """The program with the arguments (constants, literals, inputs)."""
        fresh = jax.make_jaxpr(lambda *_: None)(
            *(_abstract(atom.aval) for atom in self.literals)
        ).jaxpr.invars
        supply = iter(fresh)
        equations = [
            eqn.replace(invars=[next(supply) if _is_hoisted(eqn, atom) else atom for atom in eqn.invars])
            for eqn in self._traced.eqns
        ]
        given = self._traced.invars
        return _with_inputs(self._traced, [*given[: self._count], *fresh, *given[self._count :]], equations)

    def _derivative_key(self) -> Hashable:
        """A custom rule can close over data of its own, which only the derivative's program shows."""

        def pull_back(constants: list[Any], *inputs: Any) -> Any:
            def run(*arguments: Any) -> list[Any]:
                results = jax.core.eval_jaxpr(self.jaxpr, [], *constants, *arguments)
                return [result for result in map(jnp.asarray, results) if is_inexact(result)]

            results, transpose = jax.vjp(run, *inputs)
            return transpose(results)

        types = [_abstract(variable.aval) for variable in self.jaxpr.invars]
        count = self._count + len(self.literals)
        try:
            traced = jax.make_jaxpr(pull_back)(types[:count], *types[count:])
        except (TypeError, ValueError, NotImplementedError):  # not differentiable, so nothing to compare
            return _Identity(self._traced)
        return _parameter_key(traced)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Program) and self._key == other._key


def _abstract(aval: Any) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(aval.shape, aval.dtype, weak_type=getattr(aval, "weak_type", False))


class Staged(Node):
    """A function for arguments of fixed shapes and dtypes, with everything it closed over as leaves."""

    constants: list[Any]
    program: Program = static()

    def __call__(self, *arguments: PyTree) -> PyTree:
        flat = self.program.inputs.flatten_up_to(arguments)
        jaxpr = self.program.jaxpr

        def run(*values: Any) -> list[Any]:
            return jax.core.eval_jaxpr(jaxpr, [], *values)

        types = [variable.aval for variable in jaxpr.invars]
        results = as_traced(run, self.program.mesh, types, *self.constants, *flat)
        return self.program.outputs.unflatten(map(jnp.asarray, results))


def stage(function: Callable[..., PyTree], *examples: PyTree) -> tuple[Staged, PyTree]:
    """Traces `function` afresh on arguments like `examples`. Returns it with the shapes of its result."""
    abstract = jax.tree.map(
        lambda leaf: _abstract(leaf if hasattr(leaf, "dtype") else jax.typeof(leaf)), examples
    )
    traced, shapes = jax.make_jaxpr(lambda *arguments: function(*arguments), return_shape=True)(*abstract)
    program = Program(traced.jaxpr, jax.tree.structure(examples), jax.tree.structure(shapes))
    literals = [np.asarray(atom.val, atom.aval.dtype) for atom in program.literals]
    return Staged([*traced.consts, *literals], program), shapes
