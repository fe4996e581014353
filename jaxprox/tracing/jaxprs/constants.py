"""Taking the data out of a program.

JAX passes what a loop or a branch closes over as operands, but a jitted function keeps its own.
"""

import weakref
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
from jax import lax
from jax.extend.core import Jaxpr, Literal, Var, check_jaxpr

from jaxprox.numerics.dtypes import is_inexact
from jaxprox.tracing.jaxprs.forms import constants_of, inputs_of, opened, rebuilt, subprograms, types_of

_lifted: weakref.WeakKeyDictionary[Any, tuple[Any, list[Any]] | None] = weakref.WeakKeyDictionary()


def lift(program: Any) -> tuple[Any, list[Any]]:
    """The program with the constants of every level as its first arguments, and those constants."""
    inputs, values, equations = [], [], []
    for equation in opened(program).eqns:
        equation, variables, found = _lift_equation(equation)
        equations.append(equation)
        inputs += variables
        values += found
    values += constants_of(program)
    return rebuilt(program, inputs + inputs_of(program), equations) if values else program, values


def _lift_inner(program: Any) -> tuple[Any, list[Any]]:
    if program not in _lifted:  # an entry that held its own key would never go
        lifted, values = lift(program)
        _lifted[program] = (lifted, values) if values else None
    return _lifted[program] or (program, [])


def _lift_equation(equation: Any) -> tuple[Any, list[Var], list[Any]]:
    """The equation with the constants inside as operands. If its form is unknown, they stay compiled in."""
    name, operands, parameters = equation.primitive.name, list(equation.invars), dict(equation.params)
    if name not in ("jit", "scan", "while", "cond", "remat2"):
        return equation, [], []
    try:
        given = list(subprograms([parameters[key] for key in sorted(parameters)]))
        programs, groups = zip(*map(_lift_inner, given), strict=True)
        values = [value for group in groups for value in group]
        if not values:
            return equation, [], []
        types = [types_of(inputs_of(p)[: len(group)]) for p, group in zip(programs, groups, strict=True)]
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
            Jaxpr([], inputs, [], [lifted], lifted.effects, opened(given[0]).debug_info.with_unknown_names())
        )
    except Exception:
        return equation, [], []
    return lifted, variables, values


def _branch(program: Any, place: int, types: list[list[Any]]) -> Any:
    """A branch that takes the constants of all branches."""
    given, count = inputs_of(program), len(types[place])
    groups = [given[:count] if i == place else list(map(Var, group)) for i, group in enumerate(types)]
    return rebuilt(program, [v for group in groups for v in group] + given[count:], opened(program).eqns)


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


def hoist(program: Any, values: list[Any]) -> tuple[Any, list[Any]]:
    """The program with its floating literals as further constants. The compiler needs to see an exponent."""
    fresh: list[Var] = []
    literals: list[Any] = []

    def operand(equation: Any, atom: Any) -> Any:
        if not (isinstance(atom, Literal) and is_inexact(atom.aval)) or equation.primitive.name == "pow":
            return atom
        fresh.append(Var(atom.aval))
        literals.append(np.asarray(atom.val, types_of([atom])[0].dtype))
        return fresh[-1]

    equations = [e.replace(invars=[operand(e, atom) for atom in e.invars]) for e in opened(program).eqns]
    given, count = inputs_of(program), len(values)
    return rebuilt(program, [*given[:count], *fresh, *given[count:]], equations), values + literals
