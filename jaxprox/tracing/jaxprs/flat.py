"""A program as one list of equations, which can be cut into parts."""

import functools
from collections.abc import Hashable, Iterable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Jaxpr, Literal, Var

from jaxprox.numerics.dtypes import HIGHEST
from jaxprox.tracing.jaxprs.forms import Unknown, constants_of, inputs_of, opened
from jaxprox.tracing.jaxprs.program import Program


class Part(NamedTuple):
    """A part of a program. It takes the whole's constants at the places `constants`, then its own inputs."""

    program: Program
    constants: tuple[int, ...]


def variables(atoms: Iterable[Any]) -> list[Var]:
    return [atom for atom in atoms if isinstance(atom, Var)]


def exponent(equation: Any) -> float | None:
    """The fixed power to which an equation raises its first operand, if it does."""
    name, operands = equation.primitive.name, equation.invars
    if name == "square" or (name == "mul" and operands[0] is operands[1]):
        return 2
    if name == "pow" and isinstance(operands[1], Literal) and np.isrealobj(operands[1].val):
        return float(operands[1].val)
    return equation.params["y"] if name == "integer_pow" else None


def _signature(equation: Any, operands: list[Any]) -> Hashable:
    """A key that is equal for two equations only if their results are."""
    names = [(a.aval, np.asarray(a.val).tobytes()) if isinstance(a, Literal) else a for a in operands]
    key = (equation.primitive, *names, *sorted(equation.params.items()))
    try:
        hash(key)
    except TypeError:
        return object()
    return key


class Flat:
    """The equations that the first result of a program needs, with each nested `jit` entered.

    What the program computes twice is computed once, a root that is then squared is left out, and a sum
    of broadcast products is a matrix product.

    Attributes:
        constants: The variables of the program's constants.
        leaves: Those of its other inputs.
        result: That of its first result.
        sources: The equation that defines each other variable.
    """

    def __init__(self, program: Program, constant_count: int) -> None:
        jaxpr, self._program = program.jaxpr, program
        self.constants, self.leaves = list(jaxpr.invars[:constant_count]), list(jaxpr.invars[constant_count:])
        self.sources: dict[Var, Any] = {}
        self._seen: dict[Hashable, Any] = {}
        self.result = self._enter(jaxpr, list(jaxpr.invars))[0]
        self.equations = self.needed([self.result])

    def _enter(self, program: Any, arguments: list[Any]) -> list[Any]:
        names = dict(zip(inputs_of(program), arguments, strict=True))

        def renamed(atoms: Iterable[Any]) -> list[Any]:
            return [atom if isinstance(atom, Literal) else names[atom] for atom in atoms]

        for equation in opened(program).eqns:
            names.update(zip(equation.outvars, self._add(equation, renamed(equation.invars)), strict=True))
        return renamed(opened(program).outvars)

    def _add(self, equation: Any, operands: list[Any]) -> list[Any]:
        if equation.primitive.name == "jit" and not constants_of(equation.params["jaxpr"]):
            return self._enter(equation.params["jaxpr"], operands)
        copies = equation.primitive.name in ("copy", "convert_element_type")
        if copies and operands[0].aval == equation.outvars[0].aval:
            return operands
        fresh = equation.replace(invars=operands, outvars=[Var(result.aval) for result in equation.outvars])
        if exponent(fresh) == 2 and (root := self.made_by(operands[0], "sqrt")):
            return list(root.invars)
        if product := self._as_product(fresh):
            return product
        kept = self._seen.setdefault(_signature(equation, operands), fresh)
        self.sources.update(dict.fromkeys(kept.outvars, kept))
        return list(kept.outvars)

    def _as_product(self, equation: Any) -> list[Any] | None:
        """The result of `sum(matrix * vector, axis)`, as that of a matrix product."""
        product = self.made_by(equation.invars[0], "mul") if equation.primitive.name == "reduce_sum" else None
        if product is None or len(axes := tuple(equation.params["axes"])) != 1:
            return None
        for matrix, other in (product.invars, product.invars[::-1]):
            spread = self.made_by(other, "broadcast_in_dim")
            if spread and tuple(spread.params["broadcast_dimensions"]) == axes and matrix.aval.ndim == 2:
                vector, whole = spread.invars[0], product.outvars[0].aval.shape
                if matrix.aval.shape == whole and vector.aval.shape == (whole[axes[0]],):
                    dot = functools.partial(jnp.tensordot, axes=(axes, (0,)), precision=HIGHEST)
                    return self._enter(jax.make_jaxpr(dot)(matrix.aval, vector.aval), [matrix, vector])
        return None

    def made_by(self, atom: Any, name: str) -> Any:
        """The equation that defines a value, if its primitive has this name."""
        equation = self.sources.get(atom) if isinstance(atom, Var) else None
        return equation if equation is not None and equation.primitive.name == name else None

    def needed(self, results: Sequence[Any], given: Sequence[Var] = ()) -> list[Any]:
        """The equations that compute `results`, in order, if the values in `given` are known."""
        wanted, known, kept = set(variables(results)), set(given), []
        for equation in reversed(self._seen.values()):
            if any(result in wanted and result not in known for result in equation.outvars):
                kept.append(equation)
                wanted.update(variables(equation.invars))
        return kept[::-1]

    def part(self, name: str, inputs: Sequence[Var], results: Sequence[Any]) -> Part:
        """The program from the constants and `inputs` to `results`. `name` tells it from the other parts."""
        equations = self.needed(results, inputs)
        read = {*variables(results), *(v for equation in equations for v in variables(equation.invars))}
        if read & set(self.leaves) - set(inputs):
            raise Unknown
        places = tuple(i for i, constant in enumerate(self.constants) if constant in read)
        whole, arguments = self._program.jaxpr, [*(self.constants[i] for i in places), *inputs]
        jaxpr = Jaxpr([], arguments, results, equations, whole.effects, whole.debug_info.with_unknown_names())
        return Part(Program(jaxpr, (self._program, name)), places)
