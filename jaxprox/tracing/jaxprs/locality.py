"""Whether a function acts on each entry or row of an array by itself, and then sums."""

import enum
from collections.abc import Iterable
from typing import Any, NamedTuple

from jax.extend.core import Var

from jaxprox.tracing.jaxprs.degrees import degree_of
from jaxprox.tracing.jaxprs.forms import inputs_of, opened, subprograms

Labels = tuple[int | None, ...]

VIEWS = {"reshape", "squeeze", "transpose", "broadcast_in_dim", "sharding_constraint"}
"""The primitives that only arrange the entries of their one operand."""

_ENTRYWISE = {
    *("add", "add_any", "sub", "neg", "mul", "div", "square", "integer_pow", "pow", "sqrt", "rsqrt", "cbrt"),
    *("exp", "exp2", "expm1", "log", "log1p", "logistic", "erf", "erfc", "lgamma", "digamma"),
    *("sin", "cos", "tan", "atan", "atan2", "sinh", "cosh", "tanh", "asinh", "atanh"),
    *("abs", "sign", "max", "min", "clamp", "select_n", "eq", "ne", "lt", "le", "gt", "ge", "is_finite"),
    *("and", "or", "not", "real", "conj", "convert_element_type", "stop_gradient"),
    *("copy", "sharding_constraint"),
}
_REDUCTIONS = {"reduce_sum", "reduce_max", "reduce_min", "reduce_and", "reduce_or"}
_CALLS = {"jit": "jaxpr", "remat2": "jaxpr", "custom_jvp_call": "call_jaxpr", "custom_vjp_call": "call_jaxpr"}


class Local(NamedTuple):
    """Each entry of a value depends only on those of `source` with the same index along the labelled axes.

    `labels` has, for each axis of the value, the axis of the source that it runs along, or None.
    """

    source: Var
    labels: Labels


class Spread(enum.Enum):
    """A value that is not `Local`."""

    SUMMED = enum.auto()  # an affine function of local values
    MIXED = enum.auto()


Form = Local | Spread | None
"""How a value depends on the sources. None says that it does not."""


def shape_of(atom: Any) -> tuple[int, ...]:
    return atom.aval.shape


def local(source: Var, axes: Iterable[int] | None = None) -> Local:
    """The form of a source, with these axes labelled, or all. An axis of length 1 needs no label."""
    chosen = set(range(len(shape_of(source))) if axes is None else axes)
    return Local(source, tuple(i if i in chosen and n > 1 else None for i, n in enumerate(shape_of(source))))


def _reshaped(labels: Labels, before: tuple[int, ...], after: tuple[int, ...]) -> Labels:
    """The labels after axes of length 1 come or go. Any other change loses them."""
    if [n for n in before if n > 1] != [n for n in after if n > 1]:
        return ()
    supply = iter([label for label, n in zip(labels, before, strict=True) if n > 1])
    return tuple(next(supply) if n > 1 else None for n in after)


def _contracted(equation: Any, forms: list[Local | None]) -> Labels | None:
    """The labels of a `dot_general`, or None if two local operands do not run along the same axes."""
    summed, shared = equation.params["dimension_numbers"]
    pairs = zip(forms, equation.invars, strict=True)
    given = [form.labels if form else (None,) * len(shape_of(operand)) for form, operand in pairs]
    paired = [[own[i] for i in (*a, *b)] for own, a, b in zip(given, shared, summed, strict=True)]
    free = [
        label
        for own, a, b in zip(given, shared, summed, strict=True)
        for i, label in enumerate(own)
        if i not in (*a, *b)
    ]
    if all(forms) and (paired[0] != paired[1] or any(label is not None for label in free)):
        return None
    return (*paired[0 if forms[0] else 1][: len(shared[0])], *free)


def _labels(equation: Any, forms: list[Local | None]) -> Labels | None:
    """The labels of the result. A label is missing where the equation sums along its axis, or moves it."""
    name, options, shape = equation.primitive.name, equation.params, shape_of(equation.outvars[0])
    labels = next(form.labels for form in forms if form)
    if name in _ENTRYWISE:
        agreed = {form.labels for form in forms if form}
        return agreed.pop() if len(agreed) == 1 else None
    if name == "dot_general":
        return _contracted(equation, forms)
    if name in _REDUCTIONS:
        return tuple(label for i, label in enumerate(labels) if i not in options["axes"])
    if name == "transpose":
        return tuple(labels[i] for i in options["permutation"])
    if name == "broadcast_in_dim":
        return tuple(
            map(dict(zip(options["broadcast_dimensions"], labels, strict=True)).get, range(len(shape)))
        )
    if name == "squeeze" or (name == "reshape" and options["dimensions"] is None):
        return _reshaped(labels, shape_of(equation.invars[0]), shape) or None
    return None


def _count(labels: Labels) -> int:
    return sum(label is not None for label in labels)


def _form(equation: Any, forms: list[Form]) -> Form:
    moving = [form for form in forms if form]
    if not moving or Spread.MIXED in moving:
        return Spread.MIXED if moving else None
    own = [form for form in moving if isinstance(form, Local)]
    if len(own) == len(moving) and len({form.source for form in own}) == 1:
        if not _count(own[0].labels):  # the source has one entry
            return Local(own[0].source, (None,) * len(shape_of(equation.outvars[0])))
        labels = _labels(equation, [form if isinstance(form, Local) else None for form in forms])
        if labels is not None and _count(labels) == _count(own[0].labels):
            return Local(own[0].source, labels)
        if labels is not None and equation.primitive.name == "dot_general":
            return Spread.SUMMED
    return Spread.SUMMED if degree_of(equation, [int(bool(form)) for form in forms]) == 1 else Spread.MIXED


def forms_of(equations: Iterable[Any], sources: dict[Var, Form]) -> dict[Var, Form]:
    """The form of each value that these equations compute from the sources."""
    forms = dict(sources)

    def read(known: dict[Var, Form], atoms: Iterable[Any]) -> list[Form]:
        return [known.get(atom) if isinstance(atom, Var) else None for atom in atoms]

    for equation in equations:
        operands, name = read(forms, equation.invars), equation.primitive.name
        results = [_form(equation, operands)] * len(equation.outvars)
        if name in _CALLS and any(operands):
            body = equation.params[_CALLS[name]]
            inner = forms_of(
                opened(body).eqns, dict(zip(inputs_of(body)[::-1], operands[::-1], strict=False))
            )
            results = read(inner, opened(body).outvars)
        forms.update(zip(equation.outvars, results, strict=True))
    return forms


def primitives_in(equations: Iterable[Any]) -> set[str]:
    """The names of the primitives at every level."""
    names = set()
    for equation in equations:
        names.add(equation.primitive.name)
        for inner in subprograms([*equation.params.values()]):
            names |= primitives_in(opened(inner).eqns)
    return names
