"""What a scalar function's program shows of it: whether it is quadratic, and its costly linear part."""

import contextlib
import functools
import math
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax.extend.core import Var

from jaxprox.tracing.jaxprs.degrees import Degrees
from jaxprox.tracing.jaxprs.flat import Flat, Part, variables
from jaxprox.tracing.jaxprs.forms import Unknown, types_of
from jaxprox.tracing.jaxprs.linear_model import LinearModelParts, find_linear_model
from jaxprox.tracing.jaxprs.locality import Spread, forms_of, local, shape_of
from jaxprox.tracing.jaxprs.program import Program

_LEAST_WORK = 6  # for each entry of an image: keeping and combining it costs about this much
_LEAST_LAYER_WORK = 128  # the same where further products follow, which are far quicker for each entry
_SCATTER_WORK = 6  # an indexed entry costs about as much as this many entries of a dense product


class Structure(NamedTuple):
    """What was found in f.

    Attributes:
        quadratic: Whether f is a polynomial of degree 1 or 2.
        diagonal: Whether it is also a sum over the entries of x.
        image: From the leaves of x to the costly values of degree 1, if those are worth keeping.
        rest: From the leaves and those values to f.
        model: The parts of f, if it is the loss of a linear model.
    """

    quadratic: bool
    diagonal: bool
    image: Part
    rest: Part
    model: LinearModelParts | None


def _work(equation: Any) -> float:
    """About the multiplications that a product or a transform takes. It is 0 for what is cheap."""
    name, options, sizes = equation.primitive.name, equation.params, [*map(shape_of, equation.invars)]
    results = math.prod(shape_of(equation.outvars[0])) if equation.outvars else 0
    if name == "dot_general":
        terms = math.prod(sizes[0][axis] for axis in options["dimension_numbers"][0][0])
        return results * terms if min(results, terms) > 1 else 0
    if name in ("bcoo_dot_general", "bcsr_dot_general", "scatter-add"):
        return _SCATTER_WORK * max(results, math.prod(sizes[2 if name == "scatter-add" else 0]))
    if name == "conv_general_dilated":
        return results * math.prod(sizes[1]) / sizes[1][options["dimension_numbers"].rhs_spec[0]]
    if name == "fft":
        return results * max(_LEAST_WORK, math.log2(math.prod(options["fft_lengths"])))
    return results * sizes[0][-1] if name == "triangular_solve" else 0


def _last_costly(flat: Flat, degrees: Degrees) -> list[Var]:
    """The results of the costly equations of degree 1 that f reads with no other such equation between."""
    costly = [e.outvars[0] for e in flat.equations if degrees[e.outvars[0]] == 1 and _work(e)]
    read = {v for equation in flat.needed([flat.result], costly) for v in variables(equation.invars)}
    return [value for value in costly if value in read]


def _is_worth_keeping(flat: Flat, degrees: Degrees, image: list[Any]) -> bool:
    """Whether to cache the linear part of f: it must be small to store, and most of the cost of f.

    The first layer of a network seldom is.
    """

    def work(equations: list[Any]) -> float:
        return sum(_work(equation) for equation in equations if degrees[equation.outvars[0]])

    precisions = {jnp.finfo(kind.dtype).dtype for kind in types_of([*image, *flat.leaves])}
    entries = sum(math.prod(shape_of(value)) for value in image)
    later = work(flat.needed([flat.result], image))
    least = max((_LEAST_LAYER_WORK if later else _LEAST_WORK) * entries, later)
    return len(precisions) == 1 and work(flat.needed(image)) >= least


def _find(flat: Flat) -> Structure:
    degrees, model = Degrees(flat), None
    quadratic, image = 1 <= degrees[flat.result] <= 2, _last_costly(flat, degrees)
    if len(image) == 1:
        with contextlib.suppress(Unknown):
            model = find_linear_model(flat, degrees, flat.sources[image[0]])
    if not _is_worth_keeping(flat, degrees, image):
        image = []
    entries = forms_of(flat.equations, {v: local(v) for v in flat.leaves})
    return Structure(
        quadratic,
        quadratic and entries[flat.result] is not Spread.MIXED,
        flat.part("image", flat.leaves, image),
        flat.part("rest", [*flat.leaves, *image], [flat.result]),
        model,
    )


@functools.lru_cache(maxsize=256)
def structure_of(program: Program, constant_count: int) -> Structure | None:
    """The structure of a program's first result, in the inputs after its constants. None if it is unclear."""
    if program.jaxpr.effects or program.jaxpr.is_high:
        return None
    try:
        return _find(Flat(program, constant_count))
    except Exception:  # a form of equation that this JAX has changed: f then runs as it is written
        return None
